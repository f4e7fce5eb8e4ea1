// Positions along an axis {low, high, log}, as shares of its length.

export const linear = (axis, value) => (axis.log ? Math.log10(value) : value);
export const ends = (axis) => [linear(axis, axis.low), linear(axis, axis.high)];

export function valueAt(axis, share) {
  const [low, high] = ends(axis),
    value = low + share * (high - low);
  return axis.log ? 10 ** value : value;
}

export function shareOf(axis, value) {
  const [low, high] = ends(axis);
  return (linear(axis, value) - low) / (high - low);
}

// With no more digits than a pointer can tell apart, so that what is printed is what is computed.
export function roundedAt(axis, share) {
  const value = valueAt(axis, share),
    step = Math.abs(valueAt(axis, share + 2e-3) - value);
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 1;
  return digits >= 1 ? Number(value.toPrecision(Math.min(digits, 17))) : 0;
}

export const part = (axis, from, to) => ({ ...axis, low: roundedAt(axis, from), high: roundedAt(axis, to) });
