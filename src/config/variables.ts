export type Variables = Readonly<Record<string, string | undefined>>;

const PLACEHOLDER = /\$\{(\w+)\}/g;

/** Fills each `${NAME}` in the texts of a tree from the environment. One that is not set is an error. */
export function withVariables<Tree>(tree: Tree, variables: Variables): Tree {
  const fill = (value: unknown): unknown => {
    if (typeof value === 'string') return value.replace(PLACEHOLDER, (_, name: string) => read(name));
    if (Array.isArray(value)) return value.map(fill);
    if (typeof value !== 'object' || value === null) return value;
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, fill(each)]));
  };
  const read = (name: string): string => {
    // A secret that was read from a file often ends in a line break. Certificates need theirs.
    const value = variables[name]?.replace(/^(.*)[\r\n]+$/, '$1');
    if (!value) throw new Error(`The variable ${name} is not set.`);
    return value;
  };
  return fill(tree) as Tree;
}

/** A section without those of its settings that name a variable which is not set. */
export function withoutUnset(section: unknown, variables: Variables): unknown {
  if (typeof section !== 'object' || section === null || Array.isArray(section)) return section;
  const canFill = (value: unknown): boolean =>
    [...JSON.stringify(value).matchAll(PLACEHOLDER)].every(([, name = '']) => variables[name]?.trim());
  return Object.fromEntries(Object.entries(section).filter(([, value]) => canFill(value)));
}
