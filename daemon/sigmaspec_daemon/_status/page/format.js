// Numbers and times as text.

const NOTHING = "–";
const order = (value) => Math.floor(Math.log10(Math.abs(value)) + 1e-12);
const clamp = (digits) => Math.min(15, Math.max(0, digits));

/** Write `value` down to the digit worth 10^place. `scale` decides whether it takes an exponent. */
export function toPlace(value, place, scale = value) {
  const size = scale ? order(scale) : 0;
  const plain = size > -4 && size < 6;
  const text = plain
    ? value.toFixed(clamp(-place))
    : `${(value / 10 ** size).toFixed(clamp(size - place))}e${size}`;
  return text.replace(/^-(?=[0.]+(e|$))/, "").replaceAll("-", "−");
}

export function number(value, digits = 3) {
  if (value === null) return NOTHING;
  return value ? toPlace(value, order(value) - digits + 1) : "0";
}

/** A value that someone chose, such as a limit or a wavelength, with no padding. */
export const exact = (value) => String(Number(value.toPrecision(8))).replaceAll("-", "−");

/** A value and twice its standard deviation, as two texts rounded alike. */
export function estimate({ value = null, sd = null } = {}) {
  if (value === null || !sd) return [number(value, 5), ""];
  const [place, scale] = [order(2 * sd) - 1, Math.max(Math.abs(value), 2 * sd)];
  return [toPlace(value, place, scale), ` ± ${toPlace(2 * sd, place, scale)}`];
}

export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

const writer = (options) => {
  const format = new Intl.DateTimeFormat("en-GB", options);
  return (time) => (time !== null && Math.abs(time) < 8e12 ? format.format(1000 * time) : NOTHING);
};
export const day = writer({ day: "numeric", month: "short" });
export const minute = writer({ timeStyle: "short" });
export const second = writer({ timeStyle: "medium" });
export const date = writer({ dateStyle: "medium" });

/** The time of day, with the date unless it is today. */
export const moment = (time) =>
  date(time) === date(Date.now() / 1000) ? second(time) : `${date(time)} ${second(time)}`;
