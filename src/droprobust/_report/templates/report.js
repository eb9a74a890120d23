"use strict";
// The page holds each table's first rows as text, and all of them compressed.
const PAGE = 200;
const NO_FLIP = "no flip found";
const NUMERIC = ["log2fc", "padj", "n_erase", "expected_erase"];

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// An apostrophe keeps a spreadsheet from running a name as a formula.
function field(value, isNumber) {
  if (isNumber) return value === NO_FLIP ? "inf" : value;
  const text = /^ *[=+@\t\r-]/.test(value) ? "'" + value : value;
  return /["\t\r\n]/.test(text) ? '"' + text.replaceAll('"', '""') + '"' : text;
}

async function enliven(box) {
  const [search, save, more, status, body] = ["input", ".save", ".more", "[role=status]", "tbody"].map((part) => box.querySelector(part));
  const headings = [...box.querySelectorAll("th")];
  const names = headings.map((heading) => heading.dataset.column);
  const all = await unpack(box.dataset.rows);
  const verdicts = [...new Set(all.map((row) => row[1]))];
  let sorted = all;
  let limit = PAGE;

  function matching() {
    const words = search.value.trim().toLowerCase();
    return sorted.filter((row) => [row[0], row[1], row.at(-1)].some((text) => text.toLowerCase().includes(words)));
  }

  function draw() {
    const rows = matching();
    body.replaceChildren();
    for (const values of rows.slice(0, limit)) {
      const row = body.insertRow();
      for (const value of values) row.insertCell().textContent = value;
      row.cells[1].className = "verdict " + values[1];
    }
    status.textContent = `Showing ${body.rows.length.toLocaleString("en")} of ${rows.length.toLocaleString("en")}.`;
    more.hidden = rows.length <= limit;
  }

  function compare(column, sign) {
    if (names[column] === "gene" || names[column] === "reason") {
      const order = new Intl.Collator("en", { numeric: true });
      return (a, b) => sign * order.compare(a[column], b[column]);
    }
    const size = (text) => (names[column] === "verdict" ? verdicts.indexOf(text) : text === NO_FLIP ? Number.MAX_VALUE : Number(text));
    // Empty fields go last either way.
    return (a, b) => (a[column] === "") - (b[column] === "") || sign * (size(a[column]) - size(b[column]));
  }

  headings.forEach((heading, column) =>
    heading.addEventListener("click", () => {
      const ascending = heading.getAttribute("aria-sort") !== "ascending";
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      sorted = [...all].sort(compare(column, ascending ? 1 : -1));
      draw();
    }),
  );
  search.addEventListener("input", draw);
  more.addEventListener("click", () => {
    limit *= 5;
    draw();
  });
  save.addEventListener("click", () => {
    const lines = matching().map((row) => row.map((value, column) => field(value, NUMERIC.includes(names[column]))).join("\t"));
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([[names.join("\t"), ...lines, ""].join("\n")], { type: "text/tab-separated-values" }));
    link.download = box.dataset.name + "_verdicts.tsv";
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  });
  draw();
  search.hidden = save.hidden = false;
}

document.querySelectorAll(".verdicts").forEach(enliven);
