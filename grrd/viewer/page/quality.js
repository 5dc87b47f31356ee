// The daemon's estimate of the picture's error, in words, and where it is heading.

// From so many dB of PU21-PSNR on.
const GRADES = [
  [38, "Excellent", "Errors are hard to find."],
  [30, "Good", "Only the finest detail may be off."],
  [24, "Fair", "Fine detail and the darkest parts may be off."],
  [-Infinity, "Poor", "Trust only large shapes. Hold the head still, or check the light."],
];
const RECENT_MS = 2000, HISTORY_MS = 10000;
const CLEAR_CHANGE_DB = 1.5;

const mean = (marks) => marks.reduce((sum, { decibels }) => sum + decibels, 0) / marks.length;

export class Quality {
  marks = [];

  // An older daemon sends no estimate.
  note({ error, fault, run }, now) {
    if (run !== this.run) Object.assign(this, { run, marks: [] });
    this.marks = this.marks.filter(({ at }) => now - at < HISTORY_MS);
    if (!(error > 0)) return { grade: "", words: "–", advice: "" };
    const decibels = -20 * Math.log10(error);
    this.marks.push({ at: now, decibels });
    if (fault) return { grade: "Poor", words: "Not to be trusted", advice: "" };

    const recent = mean(this.marks.filter(({ at }) => now - at < RECENT_MS));
    const change = recent - mean(this.marks.filter(({ at }) => now - at >= RECENT_MS));
    const trend = change > CLEAR_CHANGE_DB ? "improving" : change < -CLEAR_CHANGE_DB ? "worsening" : "steady";
    // The mean keeps the word from flickering, but never flatters a frame that is much worse.
    const shown = Math.min(recent, decibels + CLEAR_CHANGE_DB);
    const [, grade, meaning] = GRADES.find(([least]) => shown >= least);
    return { grade, words: `${grade}, ${trend}`, advice: `${meaning} About ${shown.toFixed(0)} dB, by grrd's own estimate.` };
  }
}
