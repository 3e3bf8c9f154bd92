import { text } from "node:stream/consumers";

/** Answers the cases that a test in internal/test/js sends: a JSON array in, and a JSON array of as many answers out. */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- the Go test vouches for the type
export async function answerCases<Case>(answer: (c: Case) => unknown): Promise<void> {
  const answers: unknown[] = [];
  for (const c of JSON.parse(await text(process.stdin)) as Case[]) answers.push(await answer(c));
  process.stdout.write(JSON.stringify(answers));
}
