/** Returns text in NFC. No language has over 30 marks in a row, and sorting them takes quadratic time, so such text stays as it is. */
export const composed = (text: string): string => (/\p{M}{31}/u.test(text) ? text : text.normalize("NFC"));
