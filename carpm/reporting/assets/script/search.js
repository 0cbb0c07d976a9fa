// Finding areas by name or id, however the reader spells them.
// Unicode does not split these into a letter and an accent.
const LETTERS = { ø: "o", ł: "l", đ: "d", ð: "d", ħ: "h", ı: "i", ß: "ss", æ: "ae", œ: "oe", þ: "th" };

function wordsOf(text) {
  const bare = text.toLowerCase().normalize("NFKD").replace(/[\p{M}'’‘ʻʼ`]/gu, "");
  return bare.replace(/./gu, (letter) => LETTERS[letter] ?? letter).match(/[\p{L}\p{N}]+/gu) ?? [];
}

const searchable = data.ids.map((id, area) => {
  const words = wordsOf(`${nameOf(area)} ${id}`);
  const spaced = words.join(" ").replace(/\b(st|saint)\b/g, "saint st");
  return { spaced, starts: ` ${spaced} ${words.join("")}` };  // joined too, so that "DeKalb" finds De Kalb
});

// The areas that match the most words, so that "Wake County" finds Wake. The start of a word counts double.
function search(query) {
  const words = wordsOf(query);
  const score = ({ spaced, starts }, word) => (starts.includes(` ${word}`) ? 2 : spaced.includes(word) ? 1 : 0);
  const scores = searchable.map((texts) => words.reduce((sum, word) => sum + score(texts, word), 0));
  const best = scores.reduce((a, b) => Math.max(a, b), Math.min(words.length, 1));
  const areas = [...scores.keys()].filter((area) => scores[area] === best);
  const isExact = areas.some((area) => words.every((word) => score(searchable[area], word)));
  return { areas, isAll: !words.length, isExact };
}
