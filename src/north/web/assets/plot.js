// @ts-check
// The last half minute of an axis, a lane for each quantity.

export const SPAN_MS = 30000;
const LEFT = 58;

/** @typedef {{ time: number, values: (number | null)[] }} Sample */
/** @typedef {{ label: string, colour: string, least: number }} Lane `least` is the smallest range shown */

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Lane[]} lanes
 * @param {Sample[]} samples
 */
export function draw(canvas, lanes, samples) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const pen = canvas.getContext("2d");
  if (!pen || !width) return;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  const colour = (/** @type {string} */ name) => style.getPropertyValue(name);
  const now = samples.at(-1)?.time ?? 0;
  const x = (/** @type {number} */ time) => width - 2 - ((now - time) / SPAN_MS) * (width - LEFT - 2);
  const laneHeight = (height - 16) / lanes.length;
  pen.font = `12px ${style.fontFamily}`;

  lanes.forEach((lane, index) => {
    const values = samples.flatMap((sample) => sample.values[index] ?? []);
    const [lowest, highest] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    const margin = Math.max(0, lane.least - (highest - lowest)) / 2;
    const [low, high] = [lowest - margin, highest + margin];
    const [top, bottom] = [index * laneHeight + 22, (index + 1) * laneHeight - 6];
    const y = (/** @type {number} */ value) => bottom - ((value - low) / (high - low)) * (bottom - top);

    pen.textAlign = "right";
    for (const value of [low, high]) {
      pen.fillStyle = colour("--line");
      pen.fillRect(LEFT, y(value), width - LEFT, 1);
      pen.fillStyle = colour("--faint");
      pen.fillText(String(Number(value.toFixed(Math.abs(value) < 10 ? 2 : Math.abs(value) < 1000 ? 1 : 0))), LEFT - 6, y(value) + 4);
    }
    pen.textAlign = "left";
    pen.strokeStyle = pen.fillStyle = colour(lane.colour);
    pen.fillText(lane.label, LEFT, top - 7);
    pen.lineWidth = 2;
    pen.lineJoin = "round";
    pen.beginPath();
    samples.forEach(({ time, values: { [index]: value } }, at) => {
      const before = samples[at - 1];
      if (value === null) return;
      // A gap stays a gap.
      if (before && before.values[index] !== null && time - before.time < 1000) pen.lineTo(x(time), y(value));
      else pen.moveTo(x(time), y(value));
    });
    pen.stroke();
  });

  pen.fillStyle = colour("--faint");
  pen.fillText(`${SPAN_MS / 1000} s ago`, LEFT, height - 2);
  pen.textAlign = "right";
  pen.fillText("now", width - 2, height - 2);
}
