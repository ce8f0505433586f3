// Characters that have no shape, or reorder their neighbours, could disguise what is being approved.

const UNSEEN = /(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}\u2800]/gu;
/** Emoji need a selector and joiners, and so do scripts such as Persian. Latin letters and digits never do. */
const NEEDED =
  /(?<=\p{Extended_Pictographic})\ufe0f|(?<=[\p{L}\p{M}\p{So}\p{Sk}])(?<![\p{sc=Latin}\0-\x7f])[\u200c\u200d]/uy;

/** For developers: each becomes an escape, such as `\u{202e}`. */
export const escapeUnseen = (text) => text.replace(UNSEEN, (it) => `\\u{${it.codePointAt(0).toString(16)}}`);

/** For everybody else: each becomes the replacement character, unless it belongs to the writing. */
export function markUnseen(text) {
  return text.replace(UNSEEN, (it, index) => {
    NEEDED.lastIndex = index;
    return NEEDED.test(text) ? it : "\ufffd";
  });
}
