package js

import (
	"testing"
	"time"

	"github.com/chromedp/cdproto/storage"
	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestPagesCountOnceThroughReloadsTabsAndGoingOffline(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	b := w.browser()
	one, two := w.page(b).open(onSchedule).visit(1), w.page(b).open(onSchedule).visit(2)
	// A row that is recorded as the page goes, or just before, has nobody to wait for it.
	one.do(`addEventListener("pagehide", () => device.append("visits", { seconds: 4 }))`)
	one.reload().open(onSchedule).do(`void device.append("visits", { seconds: 8 })`)
	one.reload().open(onSchedule).makeDue()
	one.do("Promise.all([device.history(), device.budgetLeft(), device.optedOut()])")
	if got := w.loaded(); got != "/pawpaw.js" {
		t.Errorf("before a check-in was due, the pages loaded %s", got)
	}
	w.ask("q", sumSeconds, exact)
	run := func(a *app) { a.do("void device.run((o) => { if (o.error) globalThis.failed = o.error.message; })") }
	backOnline := func(a *app) { a.do(`(globalThis.failed = undefined, dispatchEvent(new Event("online")))`) }

	// Offline, the worker does not load.
	w.offline.Store(true)
	run(one)
	one.await(`globalThis.failed?.includes("worker.js did not load") ?? false`)
	one.visit(16)
	// Then the page's own site is back, and the server is not.
	w.offline.Store(false)
	pawtest.OK(t, w.Close())
	backOnline(one)
	one.await(`globalThis.failed?.includes("listing the queries") ?? false`)
	// Then the report is counted, but its receipt is lost.
	w.Restart()
	w.AwaitRuns(1)
	w.On("Upload", servertest.Lose)
	backOnline(one)
	one.await(hasStatus(device.Pending))
	run(two)
	run(one.reload().open(onSchedule))
	pawtest.Eventually(t, "the report is sent", func() bool { return len(w.Uploads()) > 0 })
	one.end()

	w.On("Upload", nil)
	w.skip(time.Hour)
	run(two.reload().open(onSchedule))
	two.await(hasStatus(device.Answered))
	two.want("uncaught", "[]")
	w.WantSum("q", 1, 31)
}

func TestPageGoesOnWhenItsStorageIsCleared(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a := w.page(w.browser()).open().visit(1)
	pawtest.Must(chromedp.Call(a.tab.Ctx, storage.ClearDataForOrigin, storage.ClearDataForOriginParams{Origin: w.site.URL, StorageTypes: "all"}))
	// Chromium may never answer a request that meets the clearing half way.
	a.await("indexedDB.databases().then((all) => all.length == 0)")
	w.ask("cleared", sumSeconds, exact)
	a.visit(2).checkIn("cleared answered")
	w.WantSum("cleared", 1, 2)

	a.do(`indexedDB.databases().then(([db]) => new Promise((done) => { indexedDB.deleteDatabase(db.name).onsuccess = () => done(); }))`)
	w.ask("deleted", sumSeconds, exact)
	a.visit(4).checkIn("deleted answered")
	w.WantSum("deleted", 1, 4)
	a.want("[uncaught, globalThis.told ?? []]", "[[],[]]")
}

func TestPageStoresABurstAndOutlastsAFreeze(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a := w.page(w.browser()).open()
	a.want(`Promise.all([...Array(5000).keys()].map((seconds) => device.append("visits", { seconds }))).then((all) => all.every(Boolean))`, "true")
	// When a page thaws, its timers may all be over before it hears from its storage.
	a.want(`(() => {
		const [real, due] = [setTimeout, []];
		window.setTimeout = (then) => void due.push(then);
		const added = device.append("visits", { seconds: 5000 });
		window.setTimeout = real;
		for (const then of due) then();
		return due.length > 0 && added;
	})()`, "true")
	a.want(`device.rows("visits").then((all) => [all.length, all.every(({ row }, i) => row.seconds == i), globalThis.told ?? []])`, "[5001,true,[]]")
}

func TestPageRecordsNothingAfterAnOptOut(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	b := w.browser()
	a := w.page(b).open().visit(1)
	a.do(`addEventListener("pagehide", () => device.append("visits", { seconds: 2 }))`)
	w.page(b).open().do("device.setOptedOut(true)")
	const state = `Promise.all([device.optedOut(), device.rows("visits").then((all) => all.length)])`
	a.reload().open().want(state, "[true,1]")

	// This is a browser that commits a transaction in which a request has failed.
	a.do(`(() => {
		IDBTransaction.prototype.commit = () => {};
		for (const name of ["add", "put"]) {
			const real = IDBObjectStore.prototype[name];
			IDBObjectStore.prototype[name] = function (...args) {
				const request = real.apply(this, args);
				request.addEventListener("error", (event) => event.preventDefault());
				return request;
			};
		}
	})()`)
	a.want(`device.append("visits", { seconds: 4 })`, "false")
	a.want(state, "[true,1]")
	a.do("device.setOptedOut(false)")
	a.visit(8).want(state, "[false,2]")
}

func TestPageMendsADamagedStore(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	a := w.page(w.browser()).open().visit(1)
	a.checkIn("q answered")
	a.do(`indexedDB.databases().then(([{ name }]) => new Promise((done) => { indexedDB.open(name).onsuccess = ({ target: { result: db } }) => {
		db.transaction("records", "readwrite").objectStore("records").put(new Uint8Array(50), "book").transaction.oncomplete = () => done(db.close());
	}; }))`)
	a.checkIn("q refused: before the store was repaired")
	a.visit(2).want("uncaught", "[]")
}

func TestPageIsUnharmedWithoutStorage(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	b := w.browser()
	for _, deny := range []string{
		`Object.defineProperty(window, "indexedDB", { get() { throw new DOMException("denied", "SecurityError"); } })`,
		`Object.defineProperty(window, "indexedDB", { value: undefined })`,
		`Object.defineProperty(window, "isSecureContext", { value: false })`,
	} {
		a := w.page(b)
		a.do("void " + deny)
		a.open().do("void device.run()")
		a.want(`device.append("visits", { seconds: 1 })`, "false")
		a.want(`Promise.all([device.checkIn(), device.history(), device.optedOut(), device.runIfDue().then((o) => o.error.kind)])`, `[[],[],false,"no storage"]`)
		a.wantFailure(`device.setOptedOut(true)`, "no storage: ")
		a.wantFailure(`device.append("visit", {})`, `no table "visit"`)
		a.want("[uncaught, [...new Set(told)]]", `[[],["no storage"]]`)
	}
	if got := w.loaded(); got != "/pawpaw.js" {
		t.Errorf("the pages loaded %s", got)
	}

	a := w.page(b)
	pawtest.Must(chromedp.Call(a.tab.Ctx, storage.OverrideQuotaForOrigin, storage.OverrideQuotaForOriginParams{Origin: w.site.URL, QuotaSize: new(100_000.0)}))
	a.open().visit(1)
	a.want(`device.append("notes", [...Array(100)].map(() => ({ body: "x".repeat(60000) })))`, "false")
	a.want("[uncaught, told]", `[[],["no space"]]`)

	// With no room for even the smallest write, forget may fail, but not before it has erased the rows.
	a.do(`(async () => { for (const size of [20000, 1000, 1]) for (let i = 0; i < 300 && await device.append("visits", { city: "x".repeat(size) }); i++); })()`)
	a.do(`device.forget().catch((e) => { if (e.kind != "no space") throw e; })`)
	a.want(`device.rows("visits")`, "[]")
}

func TestPageAtAnotherOriginIsToldOfTheFlag(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(o *serve.Options) { o.AllowOrigins = []string{"https://app.example"} })
	w.page(w.browser()).open().wantFailure("device.checkIn()", "--allow-origin "+w.site.URL)
}
