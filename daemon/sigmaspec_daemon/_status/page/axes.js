// An axis has `at(value)`, from 0 to 1 where the value is in view, and `ticks` of [value, label].

import { date, day, minute, number, second, toPlace } from "./format.js";

const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800].concat(
  [1, 2, 3, 6, 12, 24, 48, 96, 168].map((hours) => 3600 * hours),
);

/** The least and greatest of the numbers among `values`. */
export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values.filter(Number.isFinite)) {
    [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

/** `margin` is the share of the range that is added at each end, unless that end is a low of 0. */
export function linearAxis([low, high], margin = 0.08, mostSteps = 6) {
  if (low > high) return { at: () => -1, ticks: [] };
  const size = Math.max(Math.abs(low), Math.abs(high));
  const extra = high - low > 1e-12 * size ? margin * (high - low) : size / 100 || 1;
  [low, high] = [low && low - extra, high + extra];
  const step = roundStep((high - low) / mostSteps);
  const place = Math.floor(Math.log10(step) + 1e-9);
  const label = (value) => (value ? toPlace(value, place, size) : "0");
  return {
    at: (value) => (value - low) / (high - low),
    ticks: multiples(step, low, high).map((value) => [value, label(value)]),
  };
}

export function logAxis(range) {
  const [low, high] = [Math.log10(range[0]) - 0.1, Math.log10(range[1]) + 0.2];
  const at = (value) => (Math.log10(value) - low) / (high - low);
  const ticks = multiples(Math.ceil((high - low) / 5), Math.floor(low), high)
    .flatMap((power) => (high - low < 3 ? [1, 3] : [1]).map((digit) => digit * 10 ** power))
    .filter((value) => at(value) >= 0 && at(value) <= 1)
    .map((value) => [value, number(value, 1)]);
  return { at: (value) => at(Math.max(value, range[0])), ticks };
}

/** Ticks fall on round times of the viewer's own zone. */
export function timeAxis([low, high]) {
  low = Math.min(low, high - 2);
  const least = (high - low) / 5;
  const step = TIME_STEPS.find((step) => step >= least) ?? 86400 * roundStep(least / 86400);
  const offset = (time) => 60 * new Date(1000 * time).getTimezoneOffset() || 0;
  const ticks = multiples(step, low - offset(low), high - offset(high)).map((local) => {
    const time = local + offset(local + offset(local));
    const midnight = step > TIME_STEPS.at(-1) ? date : day;
    return [time, (step < 60 ? second : local % 86400 ? minute : midnight)(time)];
  });
  return { at: (time) => (time - low) / (high - low), ticks };
}
