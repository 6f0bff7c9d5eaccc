// Draws the corridor of two runs, one above the other, at the time that the slider shows.
function startReplay(section, data) {
  const LANE = 20, MARGIN = 8, LABEL_WIDTH = 74, FRAME_MS = 250;
  const COLOURS = [[165, 0, 38], [244, 109, 67], [254, 224, 144], [171, 217, 233], [69, 117, 180]];
  const slider = section.querySelector("input"), play = section.querySelector(".play");
  const panels = [...section.querySelectorAll(".panel")];
  const length = Math.max(...data.roads.map(road => road.bounds.at(-1)));

  function colourOf(speed) {
    if (speed === null) return "#e6e9ee";
    const place = Math.min(1, speed / data.freeFlowSpeed) * (COLOURS.length - 1);
    const k = Math.min(COLOURS.length - 2, Math.floor(place));
    return `rgb(${COLOURS[k].map((low, n) => Math.round(low + (COLOURS[k + 1][n] - low) * (place - k)))})`;
  }

  function isQueued(speed) {
    return speed !== null && speed < data.queueSpeed;
  }

  function queueLength(road, group, frame) {
    return queues(road, group, frame).reduce((sum, [from, to]) => sum + to - from, 0);
  }

  function add(svg, tag, attributes, text = "") {
    const node = document.createElementNS(svg.namespaceURI, tag);
    for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
    node.textContent = text;
    return svg.appendChild(node);
  }

  // Access points that lie too close for their own labels share one, which has the sum of their flows.
  function accessLabels(road, frame, x) {
    const labels = [];
    for (const point of road.access) {
      const middle = x((point.from + point.to) / 2);
      if (!labels.length || middle - labels.at(-1).first >= LABEL_WIDTH) labels.push({ first: middle, ingress: 0, egress: 0 });
      const label = labels.at(-1);
      label.last = middle;
      label.ingress += point.ingress[frame];
      label.egress += point.egress[frame];
    }
    return labels;
  }

  function drawLanes(svg, road, frame, x, line) {
    for (const group of ["managed", "gp"]) {
      road.speeds[group][frame].forEach((speed, k) => {
        const height = LANE * road.lanes[group][k], left = x(road.bounds[k]);
        const box = { x: left, y: group === "gp" ? line : line - height, width: x(road.bounds[k + 1]) - left + 0.5, height };
        const cell = add(svg, "rect", { ...box, fill: colourOf(speed), class: isQueued(speed) ? "queued" : "" });
        add(cell, "title", {}, speed === null ? "Empty" : `${speed} ${data.speedUnit}`);
      });
    }
    add(svg, "line", { x1: x(0), x2: x(road.bounds.at(-1)), y1: line, y2: line, stroke: "#1c2330", "stroke-width": 3 });
    for (const point of road.access) {
      add(svg, "line", { x1: x(point.from), x2: x(point.to), y1: line, y2: line, stroke: "#fff", "stroke-width": 3.5, "stroke-dasharray": "7 4" });
    }
  }

  // Each run of queued cells, as [from, to].
  function queues(road, group, frame) {
    const spans = [];
    road.speeds[group][frame].forEach((speed, k) => {
      if (!isQueued(speed)) return;
      if (spans.at(-1)?.[1] === road.bounds[k]) spans.at(-1)[1] = road.bounds[k + 1];
      else spans.push([road.bounds[k], road.bounds[k + 1]]);
    });
    return spans;
  }

  // The distance axis. A thick line on it marks the extent of each queue in the GP lanes.
  function drawAxis(svg, road, frame, x, y) {
    const wanted = length * LABEL_WIDTH / (x(length) - x(0)), power = 10 ** Math.floor(Math.log10(wanted));
    const step = [1, 2, 5, 10].map(factor => factor * power).find(size => size >= wanted);
    add(svg, "line", { x1: x(0), x2: x(length), y1: y, y2: y, stroke: "#5a6474" });
    for (let k = 0; k * step <= length; k++) {
      const at = x(k * step), anchor = k === 0 ? "start" : x(length) - at < LABEL_WIDTH / 3 ? "end" : "middle";
      add(svg, "line", { x1: at, x2: at, y1: y, y2: y + 5, stroke: "#5a6474" });
      add(svg, "text", { x: at, y: y + 17, class: "distance", "text-anchor": anchor }, `${+(k * step).toPrecision(6)} ${data.lengthUnit}`);
    }
    for (const [from, to] of queues(road, "gp", frame)) {
      add(svg, "line", { x1: x(from), x2: x(to), y1: y, y2: y, stroke: "#a50026", "stroke-width": 6, class: "extent" });
    }
  }

  function queueText(road, frame) {
    const distance = value => `${value.toFixed(1)} ${data.lengthUnit}`, spans = queues(road, "gp", frame);
    const extent = spans.length ? ` (between ${spans[0][0].toFixed(1)} and ${distance(spans.at(-1)[1])})` : "";
    const inLanes = group => distance(queueLength(road, group, frame));
    const outside = road.waiting ? ` Waiting outside the road: ${road.waiting[frame].toLocaleString("en")} vehicles.` : "";
    return `Queue: ${inLanes("gp")} in the GP lanes${extent}, ${inLanes("managed")} in the managed lane.${outside}`;
  }

  function drawRoad(panel, frame) {
    const road = data.roads[panel.querySelector("select").value], svg = panel.querySelector("svg");
    const width = panel.clientWidth, x = position => MARGIN + (width - 2 * MARGIN) * position / length;
    const inside = position => Math.min(width - LABEL_WIDTH / 2, Math.max(LABEL_WIDTH / 2, position));
    const line = 32 + LANE * Math.max(...road.lanes.managed), bottom = line + LANE * Math.max(...road.lanes.gp);
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${width} ${bottom + 60}`);
    drawAxis(svg, road, frame, x, bottom + 38);
    drawLanes(svg, road, frame, x, line);
    for (const label of accessLabels(road, frame, x)) {
      const at = { x: inside((label.first + label.last) / 2), class: "flow" };
      add(svg, "text", { ...at, y: 12 }, `in ${label.ingress}`);
      add(svg, "text", { ...at, y: 26 }, `out ${label.egress}`);
    }
    let lastName = -Infinity;
    for (const ramp of [...road.ramps].sort((a, b) => a.at - b.at)) {
      add(add(svg, "text", { x: x(ramp.at), y: bottom + 13 }, ramp.kind === "on" ? "▲" : "▽"), "title", {}, ramp.name);
      if (x(ramp.at) - lastName < LABEL_WIDTH) continue;
      const label = ramp.name.length > 12 ? `${ramp.name.slice(0, 5)}…${ramp.name.slice(-6)}` : ramp.name;
      add(svg, "text", { x: inside(lastName = x(ramp.at)), y: bottom + 27 }, label);
    }
    panel.querySelector(".queue").textContent = queueText(road, frame);
  }

  function draw() {
    section.querySelector("output").textContent = data.times[slider.value];
    panels.forEach(panel => drawRoad(panel, Number(slider.value)));
  }

  let timer = null;
  play.onclick = () => {
    timer = timer ? clearInterval(timer) : setInterval(() => {
      slider.value = (Number(slider.value) + 1) % data.times.length;
      draw();
    }, FRAME_MS);
    play.textContent = timer ? "Pause" : "Play";
  };
  panels.forEach((panel, k) => {
    const select = panel.querySelector("select");
    data.roads.forEach((road, n) => select.add(new Option(road.name, n, false, n === k)));
    select.onchange = draw;
  });
  section.querySelector(".scale i").style.background = `linear-gradient(to right, ${COLOURS.map(own => `rgb(${own})`)})`;
  // Start at the longest queue, so that a printed page shows the peak.
  const lengths = data.times.map((_, frame) => queueLength(data.roads[0], "gp", frame));
  const longest = Math.max(...lengths);
  slider.max = data.times.length - 1;
  slider.value = longest ? lengths.indexOf(longest) : Math.floor(lengths.length / 2);
  slider.oninput = draw;
  new ResizeObserver(draw).observe(section);
  draw();
}
