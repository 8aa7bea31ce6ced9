/** The migrations that a store at `version` still needs. Refuses one from a later release. */
export function migrationsAfter(
  version: number,
  migrations: readonly string[],
  store: string,
): readonly string[] {
  if (version > migrations.length) {
    throw new Error(
      `${store} was written by a newer Fetchyard (format ${version}; this one reads up to ${migrations.length}). ` +
        'Upgrade Fetchyard, or point it at another store. Nothing was changed.',
    );
  }
  return migrations.slice(version);
}
