const filter = document.getElementById("filter");
const rows = [...document.querySelectorAll("#usage tbody tr")].map((row) => ({
  row,
  text: [...row.cells].slice(0, 3).map((cell) => cell.textContent).join(" ").toLowerCase(),
}));

filter.addEventListener("input", () => {
  const words = filter.value.toLowerCase().split(/\s+/);
  for (const { row, text } of rows) row.hidden = !words.every((word) => text.includes(word));
  document.getElementById("nobody").hidden = rows.some(({ row }) => !row.hidden);
});
