"use strict";

function draw(figure) {
  figure.views ??= JSON.parse(figure.querySelector("script").textContent);
  const view = structuredClone(figure.views[figure.querySelector("select")?.selectedIndex ?? 0]);
  const chart = figure.querySelector(".chart");
  chart.style.height = view.layout.height + "px";
  return Plotly.newPlot(chart, view.data, view.layout, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  });
}

// A chart is drawn only as it comes near the screen, so a long report opens at once.
const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) if (isIntersecting && !target.views) draw(target);
}, { rootMargin: "600px" });

for (const figure of document.querySelectorAll("figure")) {
  const folder = figure.closest("details");
  if (folder) folder.addEventListener("toggle", () => folder.open && !figure.views && draw(figure));
  else watcher.observe(figure);
  figure.querySelector("select")?.addEventListener("change", () => draw(figure));
  figure.querySelector(".save")?.addEventListener("click", () => {
    const chart = figure.querySelector(".chart");
    const name = chart.getAttribute("aria-label").replace(/[^\p{L}\p{N}_-]+/gu, "_").slice(0, 100);
    Plotly.downloadImage(chart, { filename: name, width: 1100, height: chart.offsetHeight, scale: 2 });
  });
}

for (const picker of document.querySelectorAll(".views > .picker select")) {
  picker.addEventListener("change", () => {
    const views = picker.closest(".views").querySelectorAll(".view");
    views.forEach((view, at) => { view.hidden = at !== picker.selectedIndex; });
  });
}

// Mark the rows of a stream or a node in a section, and show its chart.
function pick(section, name) {
  for (const row of section.querySelectorAll("tr[data-about]")) row.classList.toggle("picked", row.dataset.about === name);
  section.querySelector(".view:not([hidden]) .picked")?.scrollIntoView({ block: "nearest" });
  const picker = section.querySelector("figure select");
  const at = picker ? [...picker.options].findIndex((option) => option.value === name) : -1;
  if (at < 0) return;
  picker.selectedIndex = at;
  picker.closest("details")?.setAttribute("open", "");
  draw(picker.closest("figure"));
}

function reveal(anchor) {
  const place = document.getElementById(anchor);
  if (place?.tagName === "DETAILS") place.open = true;
  return place;
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href^='#']");
  const place = link && reveal(link.getAttribute("href").slice(1));
  if (place && "pick" in link.dataset) pick(place, link.dataset.pick);
});
addEventListener("hashchange", () => reveal(location.hash.slice(1)));
reveal(location.hash.slice(1)) ?? reveal(document.querySelector("details[id]")?.id);

// Keep only the findings and rows that hold the text sought, and the rows of the chosen area.
const search = document.getElementById("search");

function filter() {
  const text = search.querySelector("input").value.trim().toLowerCase();
  const area = search.querySelector("select")?.selectedIndex ?? 0;
  const names = area ? new Set(JSON.parse(search.querySelector("script").textContent)[area - 1]) : null;
  const isActive = Boolean(text || area);
  let count = 0;
  for (const row of document.querySelectorAll("#findings li, section:not(#overview, #inputs) tbody tr")) {
    const isElsewhere = names && row.matches(".scroll tr") && ![...row.cells].some((cell) => names.has(cell.textContent));
    row.hidden = isElsewhere || !row.textContent.toLowerCase().includes(text);
    if (row.hidden || row.closest(".view[hidden], #findings")) continue;
    count += 1;
    if (text) row.closest("details")?.setAttribute("open", "");
  }
  search.classList.toggle("active", isActive);
  search.querySelector("output").value = isActive ? `${count} rows of the tables` : "";
}

search?.addEventListener("input", filter);
for (const link of document.querySelectorAll("a[data-area]")) {
  link.addEventListener("click", () => {
    search.querySelector("select").selectedIndex = link.dataset.area;
    filter();
  });
}

// On paper nothing can be opened, so everything is, and each chart is drawn at the printed width.
const parts = document.querySelectorAll("header, main");
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const folder of folded) folder.open = true;
  for (const part of parts) part.style.width = "960px";
  document.querySelectorAll("figure").forEach(draw);
});
addEventListener("afterprint", () => {
  for (const part of parts) part.style.width = "";
  document.querySelectorAll("figure").forEach(draw);
  for (const folder of folded) folder.open = false;
});

const collator = new Intl.Collator(undefined, { numeric: true });

for (const heading of document.querySelectorAll("th:has(button)")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = heading.closest("table").tBodies[0];
    const rows = [...body.rows].sort((first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
      const numeric = "order" in a.dataset && "order" in b.dataset;
      return sign * (numeric ? a.dataset.order - b.dataset.order : collator.compare(a.textContent, b.textContent));
    });
    body.append(...rows);
  });
}
