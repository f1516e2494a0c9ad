// One instrument's results against time: each property, and T² and Q.

import { extent, linearAxis, logAxis, timeAxis } from "./axes.js";
import { Chart, legend } from "./chart.js";
import { html } from "./dom.js";
import { count, duration, estimate, exact, moment, number } from "./format.js";

const STATISTICS = [["t2", "T²"], ["q", "Q"]];

export function trends(instrument, { results, interval }, events) {
  if (!results.length) return html("p.empty", {}, "No results yet.");
  const timeline = new Timeline(results, interval, events);
  const statistics = STATISTICS.filter(([key]) => results.some((result) => result[key] !== null));
  const figures = [
    ...instrument.properties.map((name) => property(timeline, instrument, name)),
    ...statistics.map(([key, title]) => statistic(timeline, instrument.latest, key, title)),
  ];
  const every = interval < 2 ? `${exact(interval)} s` : duration(interval);
  return [
    html("div.figures", {}, figures),
    legend(
      ["band", "± 2 sd"], ["limit", "limit"], ["outlier", "outlier"], ["rejected", "rejected"],
      ["raised", "alarm rose"],
    ),
    interval && html("p.note", {},
      `Too many results to draw: these are the last result, outlier and rejection of every ${every}.`,
      " A brief excursion may fall between them.",
    ),
  ];
}

/** A prediction as it is shown everywhere: with its error, and an arrow if off specification. */
export function reading(instrument, name) {
  const prediction = own(instrument.latest?.predictions ?? {}, name);
  const { low, high } = own(instrument.specifications, name);
  const [value, error] = estimate(prediction);
  const known = Number.isFinite(prediction.value);
  const side = known && ((prediction.value < low && "▼ ") || (prediction.value > high && "▲ "));
  return html(`span.reading${side ? ".beyond" : ""}`, {}, html("b", {}, side, value), error);
}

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
    this.thinned = interval !== null;
    const steps = this.times.slice(1).map((time, i) => time - this.times[i]).sort((a, b) => a - b);
    const span = this.times.at(-1) - this.times[0];
    this.pause = Math.max(5 * (steps[steps.length >> 1] ?? 0), span / 50);
    const inView = ({ time }) => this.x.at(time) >= 0 && this.x.at(time) <= 1.01;
    this.alarms = events.filter((event) => event.kind === "alarm" && inView(event));
  }

  /** Return [time, ...values(result)] for each result, and null for each pause in them. */
  points(values) {
    return this.results.flatMap((result, i) => [
      ...(this.times[i] - this.times[i - 1] > this.pause ? [null] : []),
      ...(this.thinned && result.status === "rejected" ? [] : [[this.times[i], ...values(result)]]),
    ]);
  }

  /** Draw `value(result)`, marking what `isOutlier` and the alarms that it `concerns`. */
  draw(chart, value, isOutlier, concerns) {
    chart.line("trace", this.points((result) => [value(result)]));
    for (const result of this.results) {
      const [x, y] = [result.measured_at, value(result)];
      if (result.status === "rejected") chart.markEdge("rejected", x, 0);
      else if (!Number.isFinite(y)) continue;
      else if (isOutlier(result)) chart.mark("outlier", x, y);
      else if (this.results.length <= 40) chart.mark("point", x, y);
    }
    for (const { alarm, time } of this.alarms) {
      if (!concerns(alarm)) continue;
      chart.columns("onset", [[time, time]]);
      chart.markEdge("raised", time, 1);
    }
  }

  figure(chart, title, aside, text) {
    return chart.figure(title, aside, this.times, (i) => {
      const result = this.results[i];
      return [
        result.status === "rejected" ? `Rejected: ${result.reason}` : `${title} ${text(result)}`,
        identity(result),
        result.status === "outlier" && "Outlier: outside the model",
        result.missing && `${count(result.missing, "channel")} missing`,
        result.faults,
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
    .filter(([, level]) => level !== undefined)
    .map(([kind, level, word]) => [kind, level, `${word} ${exact(level)}`]);

  // Neither a few wild outliers nor a distant limit may flatten the trend.
  const outliers = timeline.results.filter((result) => result.status === "outlier");
  const few = outliers.length < timeline.results.length / 4;
  const core = extent(timeline.results.filter((r) => !few || r.status === "ok").flatMap(band));
  const near = (reach) => (y) => !(Math.max(core[0] - y, y - core[1]) > reach * (core[1] - core[0]));
  const range = extent([
    ...core,
    ...outliers.map(value).filter(near(2)),
    ...levels.map(([, level]) => level).filter((level) => core[0] > core[1] || near(8)(level)),
  ]);

  const chart = new Chart(timeline.x, linearAxis(range, 0.12));
  chart.band("band", timeline.points(band));
  for (const level of levels) chart.level(...level);
  const concerns = (alarm) => [`specification:${name}`, `drift:${name}`].includes(alarm);
  timeline.draw(chart, value, (result) => result.status === "outlier", concerns);
  const unseen = levels.filter(([, level]) => level < range[0] || level > range[1]);
  const aside = [html("small", {}, unseen.map((l) => l[2]).join(", ")), reading(instrument, name)];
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
