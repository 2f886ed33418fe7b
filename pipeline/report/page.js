"use strict";

for (const figure of document.querySelectorAll("figure")) {
  const views = JSON.parse(figure.querySelector("script").textContent);
  const picker = figure.querySelector("select");
  const draw = () => {
    const view = views[picker ? picker.selectedIndex : 0];
    const chart = figure.querySelector(".chart");
    chart.style.height = view.layout.height + "px";
    Plotly.newPlot(chart, view.data, view.layout, {
      responsive: true,
      displaylogo: false,
      modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    });
  };
  picker?.addEventListener("change", draw);
  draw();
}

const collator = new Intl.Collator(undefined, { numeric: true });

for (const heading of document.querySelectorAll("th")) {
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
