// Steps through the HTML page in headless Chromium. BIABDUCE names the binary, and CHROMIUM the browser.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { after, test } from "node:test";
import { pathToFileURL } from "node:url";

import { chromium } from "playwright-core";

const binary = resolve(process.env.BIABDUCE ?? "target/release/biabduce");
const onPath = process.env.PATH.split(delimiter).flatMap((folder) => ["chromium", "chromium-browser", "google-chrome"].map((name) => join(folder, name)));
const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? onPath.find(existsSync) });
const folder = mkdtempSync(join(tmpdir(), "biabduce-"));
after(async () => {
  await browser.close();
  rmSync(folder, { recursive: true });
});

const example = (name) => readFileSync(`examples/${name}.ccr`, "utf8");

async function open(program, { name = "program.ccr", ...options } = {}) {
  writeFileSync(join(folder, name), program);
  writeFileSync(join(folder, "page.html"), spawnSync(binary, ["synth", "--format", "html", name], { cwd: folder }).stdout);
  const page = await browser.newPage({ reducedMotion: "reduce", offline: true, ...options });
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => problems.push(message.text()));
  page.on("request", (request) => request.url().endsWith("page.html") || problems.push(request.url()));
  await page.goto(pathToFileURL(join(folder, "page.html")).href);
  return { page, problems };
}

/** Presses the right arrow to the end, and gives the boxes that cell #1 is drawn inside, in turn. */
async function owners(page) {
  const seen = [];
  for (let steps = Number(await page.getAttribute("#slider", "max")); steps > 0; steps--) {
    await page.keyboard.press("ArrowRight");
    const owner = await page.evaluate(() => {
      const cell = document.querySelector('[data-cell="#1"]')?.getBoundingClientRect();
      const surrounds = (box) => cell && box.left < cell.left && cell.right < box.right && box.top < cell.top && cell.bottom < box.bottom;
      return [...document.querySelectorAll(".holder")].find((holder) => surrounds(holder.getBoundingClientRect()))?.dataset.name;
    });
    if (owner && owner !== seen.at(-1)) seen.push(owner);
  }
  return seen;
}

test("the buffer's cell goes from the producer to buf to the consumer", async () => {
  const { page, problems } = await open(example("buffer"));
  assert.deepEqual(await owners(page), ["producer", "buf", "consumer"]);
  assert.deepEqual(problems, []);
});

test("without transfer the cell stays with the producer", async () => {
  const { page } = await open(example("buffer_no_transfer"));
  assert.deepEqual(await owners(page), ["producer"]);
});

test("the buttons step, the listing follows, and each pointer has an arrow", async () => {
  const { page } = await open(example("buffer"));
  await page.click("#next");
  await page.click("#next");
  assert.equal(await page.textContent(".current"), "x := new();");
  assert.equal(await page.locator("#lines path").count(), 1);
  await page.click("#back");
  assert.match(await page.textContent("#count"), /^Step 1 of/);
  assert.equal(await page.locator("#lines path").count(), 0);
});

test("comments and file names stay text", async () => {
  const comment = "// </script><script>document.title = 'run'</script> <img src=x> <!--";
  const name = "<b>&amp;.ccr";
  for (const program of ["buffer", "double_free"]) {
    const { page, problems } = await open(`${comment}\n${example(program)}`, { name });
    assert.ok((await page.innerText("#listing")).includes(comment));
    assert.ok((await page.title()).startsWith(name));
    assert.ok((await page.innerText("h1")).startsWith(name));
    assert.equal(await page.locator("img, h1 b").count(), 0);
    assert.equal(await page.locator("script").count(), 2);
    assert.ok((await owners(page)).length > 0);
    assert.deepEqual(problems, []);
  }
});

test("a bug's page ends at the fault", async () => {
  const { page } = await open(example("double_free"));
  await page.keyboard.press("End");
  assert.match(await page.innerText("#caption"), /dispose\(.\)\s+✖ double free/);
  assert.match(await page.innerText(".current"), /dispose/);
  assert.ok((await page.locator(".dangles").count()) > 0);
});

test("on a phone, in the dark, nothing runs off the side", async () => {
  const { page } = await open(example("queue"), { viewport: { width: 360, height: 740 }, colorScheme: "dark" });
  assert.ok((await owners(page)).includes("queue"));
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(21, 24, 29)");
});

/** Steps to the first frame in which a cell has two children, and gives the three boxes. */
async function firstFork(page) {
  for (let steps = Number(await page.getAttribute("#slider", "max")); steps > 0; steps--) {
    await page.keyboard.press("ArrowRight");
    const fork = await page.evaluate(() => {
      const box = (label) => document.querySelector(`[data-cell="${label}"]`).getBoundingClientRect().toJSON();
      const labels = (cell) => [cell.dataset.cell, ...[...cell.querySelectorAll("[data-target]")].map((link) => link.dataset.target)];
      return [...document.querySelectorAll(".cell")].map(labels).find((found) => found.length === 3)?.map(box);
    });
    if (fork) return fork;
  }
  assert.fail("no cell has two children");
}

test("a tree is drawn as a tree, on a phone too", async () => {
  for (const width of [1280, 360]) {
    const { page, problems } = await open(example("tree_handoff"), { viewport: { width, height: 740 } });
    const [root, left, right] = await firstFork(page);
    assert.ok(root.bottom < left.top && left.top === right.top && left.right < right.left);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    assert.deepEqual(problems, []);
  }
});

test("a whole tree changes owners", async () => {
  const { page } = await open(example("tree_handoff"));
  assert.match(await page.innerText("header"), /tree\(x\) = /);
  assert.deepEqual(await owners(page), ["planter", "slot", "feller"]);
  const news = JSON.parse(await page.textContent("#film")).flatMap((frame) => frame.news);
  assert.match(news.join("\n"), /^The tree at #1, with its \d+ cells, moves from planter to slot\.\nThe tree at #1, .* from slot to feller\.$/);
});

test("a shared cell is drawn once, with all its readers", async () => {
  const { page, problems } = await open(example("readers_and_writers"));
  const statuses = [];
  for (let steps = Number(await page.getAttribute("#slider", "max")); steps > 0; steps--) {
    await page.keyboard.press("ArrowRight");
    assert.ok((await page.locator('[data-cell="#1"]').count()) <= 1);
    statuses.push(...(await page.locator(".holder.shared").allInnerTexts()));
  }
  assert.ok(statuses.some((text) => text.includes("read by reader[1] and reader[2]")), statuses.join("\n"));
  assert.match(await page.innerText("header"), /reading counts the threads/);
  assert.deepEqual(problems, []);
});

test("a deadlock is drawn as a cycle, on a phone too", async () => {
  for (const width of [1280, 360]) {
    const { page, problems } = await open(example("opposite_orders"), { viewport: { width, height: 740 } });
    assert.equal(await page.getAttribute(".waits", "aria-label"), "save waits for savings; savings held by spend; spend waits for checking; checking held by save");
    const boxes = await page.locator(".waits rect").evaluateAll((all) => all.map((it) => it.getBoundingClientRect().toJSON()));
    const overlap = (a, b) => a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    assert.equal(boxes.length, 4);
    assert.ok(boxes.every((a) => a.left >= 0 && a.right <= width && !boxes.some((b) => overlap(a, b))));
    assert.equal(await page.locator(".waits > path").count(), 4);
    assert.deepEqual(problems, []);
  }
});
