// One instrument's results against time: each property, and T² and Q.

import { extent, linearAxis, logAxis, timeAxis } from "./axes.js";
import { Chart, legend } from "./chart.js";
import { html } from "./dom.js";
import { count, duration, estimate, exact, moment, number } from "./format.js";

const STATISTICS = [["t2", "T²"], ["q", "Q"]];
const length = (seconds) => (seconds < 1000 ? `${exact(seconds)} s` : duration(seconds));

export function trends(instrument, { results, interval }, events) {
  if (!results.length) return html("p.empty", {}, "No results yet.");
  const timeline = new Timeline(results, interval, events);
  const statistics = STATISTICS.filter(([key]) => results.some((result) => result[key] !== null));
  const figures = [
    ...instrument.properties.map((name) => property(timeline, instrument, name)),
    ...statistics.map(([key, title]) => statistic(timeline, instrument.latest, key, title)),
  ];
  return [
    html("div.figures", {}, figures),
    legend(
      ["band", "± 2 sd"], ["limit", "limit"], ["outlier", "outlier or too uncertain"], ["rejected", "rejected"],
      ["raised", "alarm rose"], timeline.batches.length && ["batch", "batch"],
    ),
    interval && html("p.note", {},
      `Too many results to draw. The line takes one in every ${length(interval)}, so it may miss `,
      "a brief excursion. Specks are outliers and rejections in between.",
    ),
  ];
}

/** A prediction as it is shown everywhere: with its error, and an arrow if off specification.
 * One that isn't current is struck through. */
export function reading(instrument, name) {
  const prediction = own(instrument.latest?.predictions ?? {}, name);
  const { low, high } = own(instrument.specifications, name);
  const [value, error] = estimate(prediction);
  const known = Number.isFinite(prediction.value);
  const side = known && ((prediction.value < low && "▼ ") || (prediction.value > high && "▲ "));
  const kind = instrument.quality === "bad" && known ? ".withdrawn" : side ? ".beyond" : "";
  const weak = tooUncertain(instrument.latest, name) && html("span.tag.is-uncertain", {}, "uncertain");
  return html(`span.reading${kind}`, {}, html("b", {}, side, value), error, known && unit(instrument, name), weak);
}

/** The class of a result in words, if it has one. A doubt names both classes. */
export function className({ class: name, runner_up: other, verdict }) {
  return verdict === "identified" ? name : verdict === "doubt" ? `${name} or ${other}` : verdict;
}

/** The latest class as it is shown everywhere, marked if it isn't the product that was named. */
export function classReading({ latest, quality }) {
  const wrong = flagged(latest, "wrong-product");
  const kind = quality === "bad" ? ".withdrawn" : wrong || latest.status !== "ok" ? ".beyond" : "";
  return html(`span.reading${kind}`, {},
    html("b", {}, html("bdi", {}, className(latest))),
    wrong && html("span.tag.is-outlier", {}, "wrong product"),
  );
}

/** A property's unit, after a space, unless its name shows it already. */
export function unit({ units }, name) {
  const text = Object.hasOwn(units, name) && units[name];
  return text && !name.includes(`(${text})`) && !name.includes(`[${text}]`) ? ` ${text}` : "";
}

const flagged = (result, flag) => ` ${result?.flags} `.includes(` ${flag} `);

/** Whether one property of a result says too little to be used, whatever the result's status. */
const tooUncertain = (result, name) => flagged(result, `too-uncertain:${name}`);

/** What names a result, in a line. */
export const identity = (result) =>
  `${moment(result.measured_at)} · ${result.sample ?? `run ${result.run}, number ${result.seq}`}`;

// A property may be called "constructor".
const own = (table, name) => (Object.hasOwn(table, name) ? table[name] : {});

/** What the charts of one instrument share: its results, their time axis and its alarms. */
class Timeline {
  constructor(results, interval, events) {
    this.results = results;
    this.times = results.map((result) => result.measured_at);
    this.x = timeAxis(extent(this.times));
    // Thinning keeps far more than their share of outliers and rejections. The last result of
    // each interval is a fair sample, so it makes the line, and the others are only specks.
    const slot = (i) => Math.ceil(this.times[i] / interval);
    this.fair = new Set(results.filter((_, i) => !interval || slot(i) !== slot(i + 1)));
    const times = [...this.fair].map((result) => result.measured_at);
    const steps = times.slice(1).map((time, i) => time - times[i]).sort((a, b) => a - b);
    const span = this.times.at(-1) - this.times[0];
    this.pause = Math.max(5 * (steps[steps.length >> 1] ?? 0), span / 50);
    const inView = ({ time }) => this.x.at(time) >= 0 && this.x.at(time) <= 1.01;
    this.alarms = events.filter((event) => event.kind === "alarm" && inView(event));
    const batches = [];
    results.forEach(({ batch, measured_at: time }, i) => {
      if (batch && batch === results[i - 1]?.batch) batches.at(-1).to = time;
      else if (batch) batches.push({ batch, from: time, to: time });
    });
    // Batches too narrow to tell apart share one unnamed frame, or their edges would hide the trend.
    this.batches = [];
    for (const each of batches) {
      const last = this.batches.at(-1);
      if (each.to - last?.from < span / 25) Object.assign(last, { batch: "", to: each.to });
      else this.batches.push(each);
    }
  }

  /** Return [time, ...values(result)] for each point of the line, and null for each pause in them.
   * A batch's frame begins a new line. */
  points(values) {
    const points = [];
    const starts = new Set(this.batches.map(({ from }) => from));
    for (const result of this.fair) {
      const paused = result.measured_at - points.at(-1)?.[0] > this.pause;
      if (paused || starts.has(result.measured_at)) points.push(null);
      points.push([result.measured_at, ...values(result)]);
    }
    return points;
  }

  /** Draw `value(result)`, marking what `isOutlier` and the alarms that it `concerns`. */
  draw(chart, value, isOutlier, concerns) {
    chart.columns("batch", this.batches.map(({ from, to }) => [from, to]));
    for (const { batch, from, to } of this.batches) chart.caption(batch, from, to);
    chart.line(this.fair.size > 200 ? "trace.fine" : "trace", this.points((result) => [value(result)]));
    for (const result of this.results) {
      const [x, y] = [result.measured_at, value(result)];
      const size = this.fair.has(result) ? "" : ".speck";
      if (result.status === "rejected") chart.markAt(`rejected${size}`, x, 0);
      else if (!Number.isFinite(y)) continue;
      else if (isOutlier(result)) chart.mark(`outlier${size}`, x, y);
      else if (this.fair.size <= 40) chart.mark("point", x, y);
    }
    const onsets = this.alarms.filter(({ alarm }) => concerns(alarm)).map(({ time }) => time);
    chart.columns("onset", onsets.map((time) => [time, time]));
    for (const time of onsets) chart.markAt("raised", time, 1);
  }

  figure(chart, title, aside, text) {
    return chart.figure(title, aside, this.times, (i) => {
      const result = this.results[i];
      return [
        result.status === "rejected" ? `Rejected: ${result.reason}` : `${title} ${text(result)}`,
        identity(result),
        result.verdict && `Class: ${className(result)}`,
        result.batch && `Batch ${result.batch}`,
        result.status === "outlier" && !flagged(result, "wrong-product") && "Outlier: outside the model",
        result.missing && `${count(result.missing, "channel")} missing`,
        result.faults?.replace(/^((?:\S+ ){3}).+/, "$1and more"),
        result.flags,
      ];
    });
  }
}

function property(timeline, instrument, name) {
  const prediction = (result) => own(result.predictions, name);
  const value = (result) => prediction(result).value ?? NaN;
  const band = (result) => [-2, 2].map((k) => value(result) + k * prediction(result).sd);
  const { low, high, target } = own(instrument.specifications, name);
  const levels = [["limit", low, "low"], ["limit", high, "high"], ["target", target, "target"]]
    .filter(([, level]) => level !== undefined);

  // Neither a few wild outliers nor a distant limit may flatten the trend.
  const outliers = timeline.results.filter((result) => result.status === "outlier");
  const few = outliers.filter((each) => timeline.fair.has(each)).length < timeline.fair.size / 4;
  const usual = [...timeline.fair].filter((result) => !few || result.status === "ok");
  const [bottom, top] = extent(usual.flatMap((result) => [value(result), ...band(result)]));
  const within = (ranges) => (y) =>
    bottom > top || Math.max(bottom - y, y - top) <= ranges * (top - bottom);
  const range = extent([
    bottom,
    top,
    ...outliers.map(value).filter(within(2)),
    ...levels.map(([, level]) => level).filter(within(8)),
  ]);

  const chart = new Chart(timeline.x, linearAxis(range, 0.12));
  chart.band("band", timeline.points(band));
  for (const [kind, level] of levels) chart.level(kind, level);
  const concerns = (alarm) => ["specification", "drift", "bias"].some((k) => alarm === `${k}:${name}`);
  const doubtful = (result) => result.status === "outlier" || tooUncertain(result, name);
  timeline.draw(chart, value, doubtful, concerns);
  const stated = levels.map(([, level, word]) => `${word} ${exact(level)}`).join(", ");
  const aside = [html("small", {}, stated), reading(instrument, name)];
  return timeline.figure(chart, name, aside, (result) => estimate(prediction(result)).join(""));
}

function statistic(timeline, latest, key, title) {
  const [value, limit] = [(result) => result[key], (result) => result[`${key}_limit`]];
  const beyond = (result) => limit(result) !== null && value(result) > limit(result);
  const [[least, most], [, highest]] = [value, limit].map((f) => extent(timeline.results.map(f)));
  const logarithmic = highest > 0 && most > 8 * highest;
  const chart = new Chart(
    timeline.x,
    logarithmic
      ? logAxis([Math.min(Math.max(least, highest / 100), highest), most])
      : linearAxis([0, Math.max(most, highest)], 0.12),
  );
  chart.line("limit", timeline.points((result) => [limit(result)]));
  timeline.draw(chart, value, beyond, (alarm) => !alarm.includes(":"));
  const against = (result) => (limit(result) === null ? "" : `, limit ${number(limit(result))}`);
  const aside = [
    html("small", {}, logarithmic && "log scale"),
    latest && html(`span.reading${beyond(latest) ? ".beyond" : ""}`, {},
      html("b", {}, beyond(latest) && "▲ ", number(value(latest))), against(latest),
    ),
  ];
  return timeline.figure(chart, title, aside, (result) => number(value(result)) + against(result));
}
