const numbers = new Intl.NumberFormat('en');

export function count(value: number): string {
  return numbers.format(value);
}

export function counted(value: number, noun: string): string {
  return `${count(value)} ${noun}${value === 1 ? '' : 's'}`;
}

const UNITS: readonly [name: string, ms: number, below: number][] = [
  ['ms', 1, 1000],
  ['s', 1000, 60],
  ['min', 60_000, 60],
  ['h', 3_600_000, 48],
  ['d', 86_400_000, Infinity],
];

/** Rounded for reading, such as `340 ms` or `2.5 s`. */
export function span(ms: number): string {
  const [name, size] = UNITS.find(([, each, below]) => ms / each < below)!;
  const amount = ms / size;
  return `${Number(amount.toFixed(amount < 10 ? 1 : 0))} ${name}`;
}

/** Not rounded, and in the form that the API reads, such as `90s`. */
export function duration(ms: number): string {
  const [name, size] = UNITS.findLast(([, each]) => ms % each === 0)!;
  return `${ms / size}${name === 'min' ? 'm' : name}`;
}

export function clock(time: number): string {
  return new Date(time).toLocaleTimeString('en-GB');
}
