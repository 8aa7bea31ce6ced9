export type Variables = Readonly<Record<string, string | undefined>>;

/** Fills each `${NAME}` in the texts of a tree from the environment. One that is not set is an error, if it is needed. */
export function withVariables<Tree>(tree: Tree, variables: Variables, isNeeded = true): Tree {
  const fill = (value: unknown): unknown => {
    if (typeof value === 'string')
      return value.replace(/\$\{(\w+)\}/g, (written, name: string) => read(name) ?? written);
    if (Array.isArray(value)) return value.map(fill);
    if (typeof value !== 'object' || value === null) return value;
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, fill(each)]));
  };
  const read = (name: string): string | undefined => {
    // A secret that was read from a file often ends in a line break. Certificates need theirs.
    const value = variables[name]?.replace(/^(.*)[\r\n]+$/, '$1');
    if (!value && isNeeded) throw new Error(`The variable ${name} is not set.`);
    return value || undefined;
  };
  return fill(tree) as Tree;
}
