package store_test

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// second opens another node's store.
func (f fixture) second() fixture {
	f.Store = pawtest.Must(f.open())
	f.Cleanup(func() { pawtest.OK(f.T, f.Close()) })
	return f
}

func (f fixture) spend(day uint32, nonce, batch string) bool {
	return pawtest.Must(f.SpendToken(f.Context(), day, []byte(nonce), []byte(batch)))
}

func (f fixture) sweep(day uint32) {
	now := time.Unix(int64(day)*24*60*60, 0)
	pawtest.Must(f.ForgetTokens(f.Context(), now))
	pawtest.OK(f.T, f.TendJournals(f.Context(), now))
}

func (f fixture) exec(statement string) { pawtest.Must(f.raw.ExecContext(f.Context(), statement)) }

func testTokens(f fixture) {
	nodes := []fixture{f, f.second()}
	var spends, takes atomic.Int32
	var wg sync.WaitGroup
	for i := range 20 {
		wg.Go(func() {
			// The one batch that gets a token gets it again on its retry, at any node.
			for _, node := range []fixture{nodes[i%2], nodes[1-i%2]} {
				for nonce := range 3 {
					if node.spend(5, fmt.Sprint(nonce), fmt.Sprint(i)) {
						spends.Add(1)
					}
				}
			}
			if pawtest.Must(nodes[i%2].TakeQuota(f.Context(), 5, []byte("subject"), 3, 10)) {
				takes.Add(1)
			}
		})
	}
	if wg.Wait(); spends.Load() != 2*3 || takes.Load() != 3 {
		f.Errorf("three tokens were spent %d times, and the quota drawn %d", spends.Load(), takes.Load())
	}
}

func testTokenDays(f fixture) {
	const day = 100
	behind, later := f.second(), f.second()
	behind.spend(day, "nonce", "batch")
	pawtest.Must(f.TakeQuota(f.Context(), day, []byte("subject"), 1, 1))
	tables := func(kind string) int {
		return f.count(fmt.Sprintf("pawpaw_day_tables WHERE day = %d AND kind = '%s'", day, kind))
	}
	if f.sweep(day + 1); pawtest.Must(f.TakeQuota(f.Context(), day, []byte("subject"), 1, 1)) {
		f.Error("yesterday's quota was forgotten")
	}
	f.spend(day+1000, "nonce", "batch")
	if f.sweep(day + 1000); !f.spend(day, "nonce", "batch") || !f.spend(day, "new", "batch") || tables("issued") != 0 {
		f.Error("a clock that jumped ahead ended live tokens, or an old quota was kept")
	}
	for today := uint32(day + 1); today <= day+token.Lifetime; today++ {
		f.spend(today, "nonce", "batch")
		if f.sweep(today); !f.spend(day, "nonce", "batch") || f.spend(day, "nonce", "other") {
			f.Errorf("a token was forgotten after %d days", today-day)
		}
	}
	f.spend(day+token.Lifetime+1, "nonce", "batch")
	if f.sweep(day + token.Lifetime + 1); tables("spent") != 0 {
		f.Error("a day was kept for more than one beyond its tokens' life")
	}
	for _, node := range []fixture{behind, behind, later} {
		// The first finds that its table has gone, which is an error to retry.
		if again, _ := node.SpendToken(f.Context(), day, []byte("nonce"), []byte("other")); again {
			f.Error("a node whose clock is behind spent a forgotten token again")
		}
	}
	if behind.spend(day, "nonce", "other") {
		f.Error("the refusal did not last")
	}
}

// testOldTokens plays a node of the first release, which knows only its own tables.
func testOldTokens(f fixture) {
	oldSpend := func(day int, nonce string) error {
		_, err := f.raw.ExecContext(f.Context(), `INSERT INTO pawpaw_spent_tokens VALUES ($1, $2, $3)`, day, []byte(nonce), []byte("batch"))
		return err
	}
	f.exec(`INSERT INTO pawpaw_nodes (id, roles, address, alive_until, serves_until) VALUES ('old', 'forwarder', '', 0, 0)`)
	pawtest.OK(f.T, oldSpend(10, "theirs"))
	if !f.spend(11, "ours", "batch") || oldSpend(11, "ours") == nil {
		f.Error("an old node can spend a new node's token again")
	}
	pawtest.OK(f.T, oldSpend(12, "theirs"))
	pawtest.OK(f.T, f.Leave(f.Context(), "old"))
	for _, day := range []uint32{12, 10} {
		if f.spend(day, "theirs", "other") || !f.spend(day, "theirs", "batch") {
			f.Errorf("on day %d, an old node's token is not tied to its batch", day)
		}
	}
	if !f.spend(13, "ours", "batch") || f.count("pawpaw_spent_tokens") != 3 {
		f.Error("the first whole day after the upgrade went to the old table")
	}
	if f.Shared() {
		pawtest.WantError(f.T, oldSpend(13, "ours"), "upgrade_this_node")
	}
	if f.sweep(12 + token.Lifetime); f.count("pawpaw_spent_tokens") != 1 {
		f.Error("the wrong days were swept from the old table")
	}
}
