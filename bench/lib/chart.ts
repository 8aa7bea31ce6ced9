import type { Figures } from './report.js';

const [WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT] = [640, 150, 410, 30];

/** A bar for each subject, as SVG. Its grey reads on a light page and on a dark one. */
export function barChart(title: string, figures: Figures): string {
  const rows = Object.entries(figures).sort((a, b) => b[1] - a[1]);
  const largest = Math.max(...Object.values(figures));
  const bars = rows.map(([name, value], row) => {
    const [y, width] = [(row + 1) * ROW_HEIGHT, Math.round((BAR_WIDTH * value) / largest)];
    const colour = name === 'Fetchyard' ? '#2f62d8' : '#a3abb8';
    return `<text x="${LABEL_WIDTH - 10}" y="${y + 16}" text-anchor="end">${name}</text>
<rect x="${LABEL_WIDTH}" y="${y}" width="${width}" height="22" rx="3" fill="${colour}"/>
<text x="${LABEL_WIDTH + width + 8}" y="${y + 16}">${Math.round(value).toLocaleString('en-US')}</text>`;
  });
  const size = `width="${WIDTH}" height="${(rows.length + 1) * ROW_HEIGHT}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="14" fill="#6e7781">
<text x="${LABEL_WIDTH}" y="16" font-weight="bold">${title}</text>
${bars.join('\n')}
</svg>
`;
}
