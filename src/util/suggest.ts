import { distance } from 'fastest-levenshtein';

/** Returns the candidate of which `word` is most likely a misspelling, or undefined if none is within `maxEdits`. */
export function nearestName(
  word: string,
  candidates: Iterable<string>,
  maxEdits = Math.max(2, Math.floor(word.length / 3)),
): string | undefined {
  let nearest: string | undefined;
  let fewestEdits = maxEdits + 1;
  for (const candidate of candidates) {
    const edits = distance(word.toLowerCase(), candidate.toLowerCase());
    if (edits < fewestEdits) {
      nearest = candidate;
      fewestEdits = edits;
    }
  }
  return nearest;
}

/** Returns ` Did you mean "x"?` for the end of an error message, or the empty string if no candidate is close. */
export function didYouMean(word: string, candidates: Iterable<string>): string {
  const nearest = nearestName(word, candidates);
  return nearest === undefined ? '' : ` Did you mean ${JSON.stringify(nearest)}?`;
}
