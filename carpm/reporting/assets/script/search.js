// Finding areas by name or id, however the reader spells them.
// Unicode does not split these into a letter and an accent.
const LETTERS = { ø: "o", ł: "l", đ: "d", ð: "d", ħ: "h", ı: "i", ß: "ss", æ: "ae", œ: "oe", þ: "th" };

function wordsOf(text) {
  const bare = text.toLowerCase().normalize("NFKD").replace(/[\p{M}'’‘ʻʼ`]/gu, "");
  return bare.replace(/./gu, (letter) => LETTERS[letter] ?? letter).match(/[\p{L}\p{N}]+/gu) ?? [];
}

const searchable = data.ids.map((id, area) => wordsOf(`${nameOf(area)} ${id}`).join(" ").replace(/\b(st|saint)\b/g, "saint st"));

// The areas that have the most of the words, so that "Wake County" finds Wake.
function search(query) {
  const words = wordsOf(query);
  const counts = searchable.map((text) => words.filter((word) => text.includes(word)).length);
  const most = counts.reduce((a, b) => Math.max(a, b), Math.min(words.length, 1));
  const areas = [...counts.keys()].filter((area) => counts[area] === most);
  return { areas, isAll: !words.length, isExact: most === words.length };
}
