// Runs what the view still lacks, the most urgent first, and cancels what is out of date.
// A job is {name, fields, columns?}. Only the last result of each name is kept.

import { ask } from "./requests.js";

const WORTH_KEEPING = 3000; // ms of work, after which a job goes on beside a more urgent one
const QUICK = 400; // ms
const running = new Set();

export const results = {};

const keyOf = (job) => JSON.stringify([job.name, job.fields]);
const isSame = (job, other) => keyOf(job) === keyOf(other) && job.columns === other.columns;

// The result for these fields, at any fineness.
export function current(job) {
  const result = results[job.name];
  return result && keyOf(result.job) === keyOf(job) ? result : undefined;
}

const isDone = (job) => current(job) && (results[job.name].error || !(results[job.name].job.columns < job.columns));

export const underWay = () => [...running].map((run) => run.job);

export function schedule(wanted, onResult) {
  const lacking = wanted.filter((job) => !isDone(job));
  for (const run of running) {
    const age = performance.now() - run.began,
      rank = lacking.findIndex((job) => isSame(job, run.job));
    // A held slider would else cancel each coarse map before it came.
    if (rank < 0 && run.job.coarse && lacking[0]?.coarse && age < QUICK) {
      clearTimeout(run.timer);
      run.timer = setTimeout(onResult, QUICK - age + 1);
      return;
    }
    if (rank < 0 || (rank > 0 && age < WORTH_KEEPING)) {
      run.control.abort();
      running.delete(run);
    }
  }
  if (lacking.length && !underWay().some((job) => isSame(job, lacking[0]))) start(lacking[0], onResult);
}

async function start(job, onResult) {
  const run = { job, control: new AbortController(), began: performance.now() };
  running.add(run);
  const result = await ask(job.name, { ...job.fields, columns: job.columns }, run.control.signal);
  if (!running.delete(run)) return;
  results[job.name] = { ...result, job, seconds: (performance.now() - run.began) / 1000 };
  onResult(results[job.name]);
}
