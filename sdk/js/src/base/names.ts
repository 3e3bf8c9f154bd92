/** Returns the form in which SQLite compares names: it ignores the case of ASCII letters only. */
export const fold = (name: string): string => name.replace(/[A-Z]/g, (letter) => letter.toLowerCase());

/** Returns the position of an SQL name among names, or -1. */
export function indexOfName(names: readonly string[], name: string): number {
  const exact = names.indexOf(name);
  return exact >= 0 ? exact : names.map(fold).indexOf(fold(name));
}
