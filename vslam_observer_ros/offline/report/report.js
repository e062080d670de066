// Draws the report's plots, and keeps them, the frame and the facts at one moment of the flight.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [plots, map] = [[...document.querySelectorAll(".plot")], byId("map")];
const margin = { l: 52, r: 8, t: 6, b: 22 };
const whole = [0, data.end];
let [span, shown] = [whole, 0];

function draw(element, figure, layout, config) {
  const { xaxis, yaxis, ...own } = figure.layout;
  const axis = { gridcolor: "#dde2ea", zeroline: false, exponentformat: "none" };
  return Plotly.newPlot(
    element,
    figure.data,
    {
      width: element.clientWidth,
      font: { family: "system-ui, sans-serif", size: 11 },
      legend: { orientation: "h", y: 1, yanchor: "bottom", x: 0, traceorder: "normal", maxheight: 90 },
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls
      ...layout,
      ...own,
      xaxis: { ...axis, ...layout.xaxis, ...xaxis },
      yaxis: { ...axis, ...layout.yaxis, ...yaxis },
    },
    { showTips: false, displaylogo: false, ...config },
  );
}

function drawAgainstTime(plot, figure) {
  const xaxis = { range: [...whole], ticksuffix: " s" };
  figure.layout.height ??= 150;
  const layout = { margin, hovermode: "x", xaxis, yaxis: { fixedrange: true } };
  if (plot.clientWidth < 500 && figure.data.length > 3) figure.layout.height += 50; // the legend
  draw(plot, figure, layout, { displayModeBar: false, doubleClick: "reset" });
  plot.after(Object.assign(document.createElement("i"), { className: "cursor" }));
  plot.addEventListener("click", (event) => {
    const { left, width } = plot.getBoundingClientRect();
    const share = (event.clientX - left - margin.l) / (width - margin.l - margin.r);
    if (event.target.closest(".draglayer")) showTime(span[0] + share * (span[1] - span[0]));
  });
  plot.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change)) return;
    span = [...plot.layout.xaxis.range];
    for (const other of plots) Plotly.relayout(other, { "xaxis.range": [...span] });
    moveCursors();
  });
}

function drawMap() {
  const mark = (name, symbol, color) => {
    const marker = { symbol, color, size: 14, line: { width: 3 } };
    return { name, x: [], y: [], mode: "markers", marker, hoverinfo: "skip" };
  };
  data.map.data.push(mark("this frame", "circle-open", "#d6249f"), mark("pixel", "x-thin-open", "#089"));
  const layout = { height: 480, margin: { ...margin, b: 40 }, plot_bgcolor: "#eef2f7" };
  draw(map, data.map, layout, { modeBarButtons: [["zoomIn2d", "zoomOut2d", "autoScale2d"]] });
  map.on("plotly_click", ({ points }) => showTime(points[0].customdata));
}

// Moves one of the map's last two traces, which mark the frame and the pixel.
function markOnMap(fromEnd, place) {
  const [x, y] = [0, 1].map((k) => [place ? [place[k]] : []]);
  Plotly.restyle(map, { x, y }, map.data.length - fromEnd);
}

function moveCursors() {
  const share = (data.moments[shown]?.time - span[0]) / (span[1] - span[0]);
  for (const cursor of document.querySelectorAll(".cursor")) {
    cursor.hidden = !(share >= 0 && share <= 1);
    cursor.style.left = `calc(${margin.l}px + (100% - ${margin.l + margin.r}px) * ${share})`;
  }
}

function show(index) {
  const moment = data.moments[index];
  if (!moment) return;
  byId("slider").value = shown = index;
  byId("time").value = moment.time;
  byId("frame").src = `data:image/jpeg;base64,${moment.jpeg}`;
  byId("pin").hidden = true;
  byId("spot").textContent = "Click in the frame to see where that pixel lies.";
  byId("facts").className = moment.state;
  byId("facts").replaceChildren();
  for (const [name, value] of Object.entries(moment.facts)) {
    const row = byId("facts").insertRow();
    row.appendChild(document.createElement("th")).textContent = name;
    row.insertCell().textContent = value;
  }
  markOnMap(2, moment.place);
  markOnMap(1, null);
  moveCursors();
}

function showTime(time) {
  const gaps = data.moments.map((moment) => Math.abs(moment.time - time));
  show(gaps.indexOf(Math.min(...gaps)));
}

function showPixel(event) {
  const { left, top, width, height } = byId("frame").getBoundingClientRect();
  const shares = [(event.clientX - left) / width, (event.clientY - top) / height];
  const pixel = shares.map((share, k) => Math.floor(share * data.ground.size[k]));
  const { words, place } = locate(pixel, data.moments[shown].sight, data.ground);
  byId("spot").textContent = `Pixel ${pixel.join(" ")}: ${words}`;
  [byId("pin").style.left, byId("pin").style.top] = shares.map((share) => `${100 * share}%`);
  byId("pin").hidden = false;
  markOnMap(1, place);
}

function fit(printing) {
  document.body.classList.toggle("printing", printing);
  for (const plot of [...plots, map]) {
    if (plot.layout.width !== plot.clientWidth) Plotly.relayout(plot, { width: plot.clientWidth });
  }
}

plots.forEach((plot, k) => drawAgainstTime(plot, data.plots[k]));
drawMap();
byId("slider").max = data.moments.length - 1;
byId("slider").oninput = (event) => show(event.target.valueAsNumber);
byId("time").onchange = (event) => showTime(event.target.valueAsNumber);
byId("back").onclick = () => show(shown - 1);
byId("on").onclick = () => show(shown + 1);
byId("frame").onclick = showPixel;
onresize = () => fit(document.body.classList.contains("printing"));
onbeforeprint = () => fit(true);
onafterprint = () => fit(false);
showTime(data.first);
