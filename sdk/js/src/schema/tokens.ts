/** A word, a literal, a mark, or a pair of brackets with all between them. */
export interface Token {
  /** As it is written. */
  readonly text: string;
  readonly at: number;
  /** What the brackets hold. */
  readonly inner?: readonly Token[];
}

/** Throws an error about a place in the SQL. */
export type Fail = (at: number, message: string) => never;

// The first group is space and comments. To SQLite, all that is not ASCII is a letter.
const pattern =
  /([ \t\n\f\ufeff]+|--[^\n]*|\/\*[^]*?(?:\*\/|$))|[xX]?(?:'[^']*')+|(?:"[^"]*")+|(?:`[^`]*`)+|\[[^\]]*\]|\.?\d(?:[eE][+-]|[\w.])*|[\w$\x80-\uffff]+|[^]/g;

export function tokenize(sql: string, fail: Fail): Token[] {
  const open: [number, Token[]][] = [];
  let tokens: Token[] = [];
  for (const { 0: text, 1: space, index: at } of sql.matchAll(pattern)) {
    if (text === "(") {
      open.push([at, tokens]);
      tokens = [];
    } else if (text === ")") {
      const [start, outer] = open.pop() ?? fail(at, "this ) has no (");
      outer.push({ text: sql.slice(start, at + 1), at: start, inner: tokens });
      tokens = outer;
    } else if (/^['"`[]$/.test(text)) fail(at, `this ${text} is not closed`);
    else if (!space) tokens.push({ text, at });
  }
  return open[0] ? fail(open[0][0], "this ( is not closed") : tokens;
}

export function split(tokens: readonly Token[], mark: string): Token[][] {
  let part: Token[] = [];
  const parts = [part];
  for (const token of tokens) {
    if (token.text === mark) parts.push((part = []));
    else part.push(token);
  }
  return parts;
}

/** Returns the name that a token spells, or undefined if it is not a name. */
export function nameOf(text = ""): string | undefined {
  const mark = text.charAt(0);
  if (/['"`]/.test(mark)) return text.slice(1, -1).replaceAll(mark + mark, mark);
  if (mark === "[") return text.slice(1, -1);
  return /^[a-zA-Z_\x80-\uffff][\w$\x80-\uffff]*$/.test(text) ? text : undefined;
}
