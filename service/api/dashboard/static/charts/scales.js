// An axis: `ticks` at round values, and `at(value)`, which runs from 0 to 100 along it.

/** Unlike Math.min(...values), this takes a list of any length. */
export const extent = (values) =>
  values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

export const range = (length, make) => Array.from({ length }, (_, index) => make(index));

/** With `tight` the axis ends at the data, and otherwise at the ticks beyond them. */
export function linearScale([low, high], { tight = false, steps, leastStep = 0 } = {}) {
  if (low === high) high = low + (Math.abs(low) || 1);
  const wanted = Math.max((high - low) / 6, leastStep);
  const decade = 10 ** Math.floor(Math.log10(wanted));
  const round = [1, 2, 5, 10].map((factor) => factor * decade);
  const step = [...(steps ?? []), ...round].find((each) => each >= wanted);
  if (!tight) [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
  const first = Math.ceil(low / step - 1e-9);
  const ticks = range(Math.floor(high / step + 1e-9) - first + 1, (index) => (first + index) * step);
  return { ticks, at: (value) => (100 * (value - low)) / (high - low) };
}

/** For what falls towards zero: logarithmic where it spans so much that its end would lie flat. */
export function fallingScale([low, high]) {
  if (!(low > 0 && high > 30 * low)) return linearScale([Math.min(low, 0), high]);
  const [first, last] = [Math.floor(Math.log10(low)), Math.ceil(Math.log10(high))];
  const stride = Math.ceil((last - first) / 6);
  const ticks = range(Math.floor((last - first) / stride) + 1, (index) => 10 ** (first + index * stride));
  return { ticks, at: (value) => (100 * (Math.log10(value) - first)) / (last - first) };
}
