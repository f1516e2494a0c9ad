// The latest measurement, its imputed channels, and what each channel adds to Q.

import { extent, linearAxis } from "./axes.js";
import { Chart, legend } from "./chart.js";
import { html } from "./dom.js";
import { count, estimate, exact, number } from "./format.js";

const MOST_MARKS = 400;

export function spectrum(latest) {
  if (!latest) return html("p.empty", {}, "No measurement has been evaluated yet.");
  const { axis, measured, imputed } = latest;
  const filled = axis.map((_, j) => imputed.some((row) => row[j] !== null));
  const absent = axis.map((_, j) => filled[j] || measured.some((row) => row[j] === null));
  const between = (j, k) => (axis[j] + (axis[k] ?? axis[j])) / 2;
  const gaps = [];
  absent.forEach((gap, j) => {
    if (gap && !absent[j - 1]) gaps.push([between(j, j - 1)]);
    if (gap) gaps.at(-1)[1] = between(j, j + 1);
  });
  const blank = (values) => {
    const chart = new Chart(linearAxis(extent(axis), 0, 7), linearAxis(extent(values)));
    chart.columns("gap", gaps);
    return chart;
  };
  return [
    html("div.figures", {}, values(latest, blank), contributions(latest, blank)),
    legend(
      ["trace", "measured"],
      filled.includes(true) && ["imputed", "imputed"],
      gaps.length && ["gap", "missing or faulty"],
    ),
  ];
}

const channel = ({ axis, unit }, j) => `${exact(axis[j])} ${unit ?? ""}`;

function values(latest, blank) {
  const { axis, unit, shape, rows, measured, imputed, imputed_sd, result } = latest;
  // A faulty channel's reading is left to the readout, since a spike would flatten the rest.
  const used = measured.map((row, i) => row.map((y, j) => (imputed[i][j] === null ? y : null)));
  const chart = blank([used, imputed].flat(2));
  const cells = imputed.flatMap((row, i) => row.flatMap((y, j) => (y === null ? [] : [[i, j]])));
  rows.forEach((_, i) => {
    const error = (j, k) => (imputed[i][j] ?? NaN) + k * imputed_sd[i][j];
    chart.band("band.filled", axis.map((x, j) => [x, error(j, -2), error(j, 2)]));
    chart.line("trace.filled", axis.map((x, j) => [x, imputed[i][j]]));
    chart.line(rows.length > 1 ? "trace.fine" : "trace", axis.map((x, j) => [x, used[i][j]]));
  });
  if (cells.length <= MOST_MARKS) {
    for (const [i, j] of cells) chart.mark("imputed", axis[j], imputed[i][j]);
  }

  const matrix = shape.length > 1;
  const fate = cells.length ? "imputed" : "missing";
  const remarks = [
    matrix && `${rows.length} of ${count(shape[0], "row")}`,
    result.missing && `${count(result.missing, matrix ? "cell" : "channel")} ${fate}`,
  ];
  const aside = [
    html("small", {}, unit),
    html("span.reading", {}, remarks.filter(Boolean).join(", ")),
  ];
  return chart.figure(matrix ? "Matrix" : "Spectrum", aside, axis, (j) => {
    const [sent, value, sd] = [measured, imputed, imputed_sd].map((rows) => rows[0][j]);
    const [low, high] = extent(used.map((row) => row[j]));
    const where = channel(latest, j);
    if (low <= high && matrix) return [where, `From ${number(low, 4)} to ${number(high, 4)}`];
    if (low <= high) return [where, `Measured ${number(low, 5)}`];
    return [
      where,
      sent === null ? "Missing" : `Faulty: it read ${number(sent, 5)}`,
      !matrix && value !== null && `Imputed ${estimate({ value, sd }).join("")}`,
    ];
  });
}

function contributions(latest, blank) {
  const { axis, shape, contributions: shares } = latest;
  if (!shares) return null;
  const chart = blank([0, ...shares]);
  chart.line("bars", axis.flatMap((x, j) => [[x, 0], [x, shares[j]], null]));
  const largest = extent(shares)[1];
  const aside = [
    html("small", {}, shape.length > 1 && "summed over rows"),
    html("span.reading", {}, largest > 0 && `most at ${channel(latest, shares.indexOf(largest))}`),
  ];
  const describe = (j) => [channel(latest, j), `Adds ${number(shares[j])} to Q`];
  return chart.figure("Contributions to Q", aside, axis, describe);
}
