// The controls ask the server for a frame, and plotly.js draws it.
// Names come from users' files, so they go into textContent only. Plotly reads markup in its labels, and gets none.

const MARGIN = 0.2; // of the trained range: how far a slider reaches beyond each end
const PLAY_SECONDS = 5;
const REST = 300; // milliseconds without a move, after which a draft is drawn again in full
const COLOURS = {
  plain: ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#fde725"],
  size: ["#fff3d6", "#fdc070", "#f0703c", "#b5202f", "#4d0a26"],
  signed: ["#2166ac", "#92c5de", "#f0f0f0", "#f4a582", "#b2182b"],
};
const TITLES = { prediction: "Prediction", truth: "Truth", error: "Prediction − truth", band: "Band (±)" };
const CONFIG = { displayModeBar: false, scrollZoom: true, plotGlPixelRatio: Math.min(devicePixelRatio, 2) };

// Without a graphics card, as on many remote desktops, the time goes into the pixels. A picture is then a draft of
// half the resolution while a slider moves. Smooth edges double the time, and plotly has no setting for them.
const IN_SOFTWARE = (() => {
  const gl = document.createElement("canvas").getContext("webgl"), info = gl?.getExtension("WEBGL_debug_renderer_info");
  return /swiftshader|llvmpipe|software|basic render/i.test(info && gl.getParameter(info.UNMASKED_RENDERER_WEBGL));
})();
if (IN_SOFTWARE) {
  const { getContext } = HTMLCanvasElement.prototype;
  HTMLCanvasElement.prototype.getContext = function (kind, options) {
    return getContext.call(this, kind, { ...options, antialias: false });
  };
}

const $ = (id) => document.getElementById(id);
const copyOf = (id) => $(id).content.firstElementChild.cloneNode(true);
const rounded = (value, digits = 4) => Number(value.toPrecision(digits));
const percent = (share) => (share > 10 ? "over 1000%" : `${rounded(100 * share, 2)}%`);

function written(value, digits = 4) {
  if (value === null) return "–";
  const number = rounded(value, digits), size = Math.abs(number);
  return size && (size < 1e-3 || size >= 1e6) ? number.toExponential() : String(number);
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function offer(select, choices) {
  select.replaceChildren(...choices.map(([value, text]) => new Option(text, value)));
  select.parentElement.hidden = choices.length < 2;
}

function fill(table, rows) {
  table.hidden = !rows.length;
  table.tBodies[0].replaceChildren(...rows.map((cells) => {
    const row = document.createElement("tr");
    row.append(...cells.map((text) => element("td", text)));
    return row;
  }));
}

function unpacked(text, Kind = Float64Array) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new Kind(bytes.buffer);
}

async function ask(address) {
  const response = await fetch(address).catch(() => {
    throw new Error("The server does not answer. Start `keras-minn explore` again.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

class Slider {
  constructor({ name, low, high, logarithmic }, changed) {
    const root = copyOf("parameter");
    [this.box, this.range] = root.querySelectorAll("input");
    [this.forward, this.back] = logarithmic ? [Math.log, Math.exp] : [Number, Number];
    const from = this.forward(low), to = this.forward(high), width = to - from || Math.abs(low) || 1;
    [this.start, this.length] = [from - MARGIN * width, to - from + 2 * MARGIN * width];
    // Enough digits to tell the slider's steps apart.
    const spare = logarithmic ? 0 : Math.log10(Math.max(Math.abs(low), Math.abs(high)) / width);
    this.digits = Math.min(15, 4 + Math.max(0, Math.floor(spare)));
    root.querySelector(".name").textContent = this.range.ariaLabel = name;
    Object.assign(this, { low, high, note: root.querySelector(".note") });
    this.range.style.setProperty("--from", this.place(low));
    this.range.style.setProperty("--to", this.place(high));
    this.range.oninput = () => {
      this.set(rounded(this.back(this.start + this.length * this.range.valueAsNumber), this.digits));
      changed();
    };
    this.box.onchange = () => {
      const typed = this.box.valueAsNumber;
      this.set(Number.isFinite(typed) ? typed : this.value, 15);
      changed();
    };
    $("parameters").append(root);
  }

  place(value) {
    return (this.forward(value) - this.start) / this.length;
  }

  set(value, digits = this.digits) {
    this.value = value;
    const outside = value < this.low || value > this.high;
    const ends = [this.low, this.high].map((end) => written(end, this.digits)).join(" to ");
    this.note.textContent = `${outside ? "outside the trained" : "trained from"} ${ends}`;
    this.note.classList.toggle("outside", outside);
    this.box.value = written(value, digits);
    this.range.value = Math.min(1, Math.max(0, this.place(value) || 0));
  }
}

// One column of a category, which is 1 while its level is chosen in the menu that they all share.
class Level {
  static menus = new Map();

  constructor({ category, level }, changed) {
    if (!Level.menus.has(category)) {
      const root = copyOf("category");
      root.querySelector(".name").textContent = category;
      Level.menus.set(category, Object.assign(root.querySelector("select"), { onchange: changed }));
      $("parameters").append(root);
    }
    this.option = new Option(level);
    Level.menus.get(category).append(this.option);
  }

  get value() {
    return Number(this.option.selected);
  }

  set(value) {
    if (value) this.option.selected = true;
  }
}

class Figure {
  static cameras = {}; // of flat and of solid pictures, shared so that two figures turn together
  static all = [];

  constructor() {
    this.root = copyOf("figure");
    [this.caption, this.plot, this.scale] = this.root.children;
    $("figures").append(this.root);
    Figure.all.push(this);
  }

  async draw(picture, geometry, title, draft) {
    if (!($("hold").checked && title === this.caption.textContent)) this.limits = picture.limits;
    this.caption.textContent = title;
    this.scale.hidden = picture.kind === "graph";
    const [low, high] = this.limits, pad = low < high ? 0 : Math.abs(low) / 2 || 1;
    const colours = picture.role === "error" && low < 0 ? "signed" : /error|band/.test(picture.role) ? "size" : "plain";
    const [least, bar, greatest] = this.scale.children;
    [least.textContent, greatest.textContent] = [written(low - pad), written(high + pad)];
    bar.style.background = `linear-gradient(90deg, ${COLOURS[colours]})`;
    const share = this.plot.classList.toggle("draft", draft && picture.kind !== "graph") ? 0.5 : 1;
    const layout = { width: share * this.plot.clientWidth, height: share * this.plot.clientHeight };
    if (picture.kind === "graph") {
      this.geometry = null;
      return this.graph(picture, low - pad, high + pad, layout);
    }
    const colorscale = COLOURS[colours].map((colour, k, all) => [k / (all.length - 1), colour]);
    await this.colours(unpacked(picture.values), geometry, { cmin: low - pad, cmax: high + pad, colorscale }, layout);
  }

  graph(picture, low, high, layout) {
    const x = unpacked(picture.x), y = unpacked(picture.curves.prediction), { band, truth } = picture.curves;
    const curve = (name, values, line, more) => ({ type: "scatter", mode: "lines", x, y: values, name, line, ...more });
    const traces = [curve("prediction", y, { color: "#1f66b0" })], room = 0.05 * (high - low);
    if (band) {
      const widths = unpacked(band), edge = (sign) => y.map((value, k) => value + sign * widths[k]);
      if (!$("hold").checked) {
        for (const value of edge(-1)) if (value < low) low = value;
        for (const value of edge(1)) if (value > high) high = value;
      }
      traces.unshift(
        curve("band", edge(-1), { width: 0 }, { showlegend: false }),
        curve("band", edge(1), { width: 0 }, { fill: "tonexty", fillcolor: "#1f66b040" }),
      );
    }
    if (truth) traces.push(curve("truth", unpacked(truth), { color: "#1c2329", dash: "dot", width: 1.5 }));
    return Plotly.react(this.plot, traces, {
      ...layout,
      margin: { l: 60, r: 10, t: 30, b: 45 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      xaxis: { title: { text: picture.axis }, exponentformat: "e" },
      yaxis: { range: [low - room, high + room], exponentformat: "e" },
    }, CONFIG);
  }

  async colours(values, geometry, scale, layout) {
    const { points, corners, extent, flat, byPiece } = geometry, [i, j, k] = corners;
    let trace;
    if (k) {
      trace = {
        type: "mesh3d", x: points[0], y: points[1], z: points[2], i, j, k, ...scale, showscale: false,
        intensity: values, intensitymode: byPiece ? "cell" : "vertex", flatshading: true,
        hovertemplate: "%{intensity:.4~g}<extra></extra>", lightposition: { x: 1e4, y: 2e4, z: 1e5 },
        lighting: { ambient: flat ? 1 : 0.62, diffuse: flat ? 0 : 0.5, specular: 0, facenormalsepsilon: 0 },
      };
    } else {
      const ends = (of, gap) => Array.from(i).flatMap((start, n) => [of(start, n), of(j[n], n), gap]);
      const [x, y, z] = points.map((along) => ends((point) => along[point], null));
      const color = ends((point, n) => values[byPiece ? n : point], scale.cmin);
      trace = { type: "scatter3d", mode: "lines", x, y, z, hoverinfo: "skip", line: { width: 7, color, ...scale } };
    }
    // The box is that of the whole mesh, so that a cut does not move the view. A flat one fills the figure.
    const sides = extent.map((side) => Math.max(side, 0.01)), wide = layout.width / layout.height;
    const zoom = flat ? 1.9 * Math.min(wide / sides[0], 1 / sides[1]) : (1.95 * Math.min(wide, 1)) / Math.hypot(...sides);
    const scene = {
      aspectmode: "manual", aspectratio: { x: zoom * sides[0], y: zoom * sides[1], z: zoom * sides[2] },
      dragmode: flat ? "pan" : "turntable",
      camera: structuredClone(Figure.cameras[flat]) ?? (flat
        ? { eye: { x: 0, y: 0, z: 2.42 }, up: { x: 0, y: 1, z: 0 } }
        : { eye: { x: 1.35, y: -1.65, z: 1.1 } }),
    };
    [..."xyz"].forEach((axis, n) => {
      scene[`${axis}axis`] = { visible: false, showspikes: false, range: [-sides[n] / 2, sides[n] / 2] };
    });
    this.geometry = geometry;
    // Plotly draws everything a second time, to know what the mouse points at. A draft does without, if it can.
    for (const drawn of this.plot._fullLayout?.scene?._scene?.glplot?.objects ?? []) {
      if (this.plot.classList.contains("draft")) drawn.drawPick = null;
      else delete drawn.drawPick;
    }
    await Plotly.react(this.plot, [trace], { ...layout, margin: { l: 0, r: 0, t: 0, b: 0 }, scene }, CONFIG);
    this.listening ??= this.plot.on("plotly_relayout", (change) => this.turned(change["scene.camera"])) ?? true;
  }

  turned(camera) {
    const flat = this.geometry?.flat;
    if (!camera || JSON.stringify(camera) === JSON.stringify(Figure.cameras[flat])) return;
    Figure.cameras[flat] = structuredClone(camera);
    for (const other of Figure.all) {
      if (other !== this && other.geometry?.flat === flat) {
        Plotly.relayout(other.plot, { "scene.camera": structuredClone(camera) });
      }
    }
  }
}

class Page {
  figures = [new Figure(), new Figure()];
  geometries = new Map();
  ownParameters = false; // whether the sliders count, or take the test sample's values
  waiting = false;
  busy = false;

  constructor(outline) {
    const { title, samples, picked, outputs, times, coverage, testError } = (this.outline = outline);
    const update = () => this.update(), unit = times.length ? "run" : "sample";
    document.title = $("title").textContent = title;
    $("summary").textContent = testError === null ? "" : `Mean error ${percent(testError)} on ${samples} test ${unit}s`;
    $("promise").textContent = `Bounds and bands hold with a probability of ${percent(coverage)}, for inputs like ` +
      `those of the test ${unit}s, which calibrated them.`;
    $("picked").textContent = picked.length ? `Taken from this sample: ${picked.join(", ")}` : "";
    this.changed = Object.assign(new Option("", ""), { hidden: true });
    offer($("sample"), [...Array(samples).keys()].map((k) => [k, k]));
    $("sample").append(this.changed);
    $("sample").value = this.sample = outline.first;
    $("sample").parentElement.hidden = false;
    $("sample").onchange = () => {
      [this.sample, this.ownParameters] = [Number($("sample").value), false];
      update();
    };
    this.sliders = outline.parameters.map((each) => new ("category" in each ? Level : Slider)(each, () => {
      this.ownParameters = true;
      this.update(true);
    }));

    const drawn = [...outputs.entries()].filter(([, each]) => each.drawn);
    drawn.sort(([, a], [, b]) => !a.dimension - !b.dimension);
    offer($("output"), drawn.map(([k, each]) => [k, each.name]));
    offer($("beside"), [
      ["truth", "truth, if known"], ["error", "error, if known"], ["band", "band"],
      ...Object.entries(outline.fields).map(([key, name]) => [key, `input: ${name}`]), ["", "nothing"],
    ]);
    $("view").hidden = !drawn.length;
    $("download").hidden = !outputs.some((each) => each.dimension);
    $("clock").hidden = !times.length;
    $("step").max = $("step").value = Math.max(0, times.length - 1);
    $("play").onclick = () => this.play();
    $("output").onchange = () => this.choseOutput();
    for (const id of ["component", "beside", "axis", "above", "hold"]) $(id).oninput = update;
    for (const id of ["step", "share"]) $(id).oninput = () => this.update(true);
    window.onresize = update;
    this.choseOutput();
  }

  get output() {
    return this.outline.outputs[Number($("output").value)];
  }

  choseOutput() {
    const { components, component_names: names, dimension, axes } = this.output;
    const each = [...Array(components).keys()].map((k) => [k, names[k] ?? (components === axes ? "xyz"[k] : k)]);
    offer($("component"), components > 1 && dimension ? [["", "magnitude"], ...each] : each);
    $("cutting").hidden = dimension < 3;
    $("beside").parentElement.hidden = !dimension;
    this.update();
  }

  get question() {
    const axis = $("axis").value, component = $("component").value;
    return {
      sample: this.sample,
      parameters: this.ownParameters ? this.sliders.map((each) => each.value) : null,
      step: $("step").valueAsNumber,
      output: Number($("output").value),
      component: component === "" ? null : Number(component),
      beside: $("beside").value,
      cut: axis === "" ? null : { axis: Number(axis), share: $("share").valueAsNumber, above: $("above").checked },
      known: [...this.geometries.keys()],
    };
  }

  // One question is under way at a time, and the next is about wherever the controls are by then.
  async update(moving = false) {
    [this.waiting, this.draft] = [true, moving && IN_SOFTWARE];
    clearTimeout(this.resting);
    if (this.busy) return;
    document.body.ariaBusy = this.busy = true;
    while (this.waiting) {
      this.waiting = false;
      const question = this.question, query = `?q=${encodeURIComponent(JSON.stringify(question))}`;
      try {
        await this.show(await ask(`frame${query}`), question, this.draft);
        $("download").href = `prediction.vtu${query}`;
      } catch (error) {
        $("warnings").replaceChildren(element("p", `${error.message} What is shown is out of date.`));
      }
      await new Promise(requestAnimationFrame);
    }
    document.body.ariaBusy = this.busy = false;
    if (this.draft) this.resting = setTimeout(() => this.update(), REST);
  }

  async show(frame, question, draft) {
    if (!this.ownParameters) this.sliders.forEach((each, k) => each.set(frame.parameters[k]));
    if (question.sample === this.sample && this.ownParameters === Boolean(question.parameters)) {
      this.changed.text = this.outline.picked.length ? `${this.sample}, changed` : "none";
      $("sample").value = frame.isTest ? this.sample : "";
    }
    $("plane").hidden = !question.cut;
    $("time").value = written(this.outline.times[question.step] ?? null);
    $("warnings").replaceChildren(...frame.warnings.map((sentence) => element("p", sentence)));
    fill($("errors"), frame.errors.map(({ name, bound, size, error }) => [
      name,
      written(bound, 2) + (bound !== null && size ? ` (${percent(bound / size)})` : ""),
      error === null ? "–" : percent(error),
    ]));
    fill($("numbers"), frame.numbers.map(({ name, value, band, truth }) => [
      name, written(value, 5), band === null ? "–" : `± ${written(band, 2)}`, written(truth, 5),
    ]));

    const geometries = new Map();
    for (const { key, geometry } of frame.pictures.filter((each) => each.key)) {
      geometries.set(key, geometries.get(key) ?? this.geometries.get(key) ?? {
        ...geometry,
        points: geometry.points.map((each) => unpacked(each)),
        corners: geometry.corners.map((each) => unpacked(each, Uint32Array)),
      });
    }
    this.geometries = geometries;
    this.figures.forEach((figure, k) => (figure.root.hidden = !frame.pictures[k]));
    const [first] = geometries.values(), room = $("figures");
    room.classList.toggle("stacked", Boolean(first?.flat) &&
      first.extent[0] / first.extent[1] > (1.2 * room.clientWidth) / room.clientHeight);
    const part = $("component").length > 1 ? `, ${$("component").selectedOptions[0].text}` : "";
    for (const [k, picture] of frame.pictures.entries()) {
      const input = this.outline.fields[picture.role];
      const title = input === undefined ? `${TITLES[picture.role]}: ${this.output.name}${part}` : `Input: ${input}`;
      if (picture.role === "truth") picture.limits = this.figures[0].limits;
      await this.figures[k].draw(picture, geometries.get(picture.key), title, draft);
    }
  }

  // Steps are skipped if drawing is too slow for all of them.
  play() {
    const last = this.outline.times.length - 1;
    clearInterval(this.timer);
    $("play").textContent = this.timer ? "Play" : "Pause";
    this.timer = this.timer ? null : setInterval(() => {
      $("step").value = ($("step").valueAsNumber + 1) % (last + 1);
      this.update(true);
    }, Math.min(250, (1000 * PLAY_SECONDS) / last));
  }
}

ask("outline").then(
  (outline) => new Page(outline),
  (error) => $("warnings").replaceChildren(element("p", error.message)),
);
