package console_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestAnAdminDeletesAQueryAndItsNameStartsAfresh(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now})
	s.Submit(byCity)
	report(t, s, visits)
	admin, analyst := signIn(t, s, "admin"), signIn(t, s, "analyst")
	admin.get("queries/by-city").lacks("/delete")
	admin.post("queries/by-city/delete", "confirm", "by-city").wants(409, "still collecting")
	admin.post("queries/by-city/close").wants(200, "Lagos 2 20")
	analyst.get("queries/by-city").lacks("/delete")
	analyst.post("queries/by-city/delete", "confirm", "by-city").wants(403)
	admin.get("queries/by-city").wants(200, "Delete the query and its results")
	admin.post("queries/by-city/delete", "confirm", "yes").wants(422, "Nothing was deleted")
	admin.post("queries/by-city/delete", "confirm", "by-city").wants(200, "No queries yet")
	admin.get("queries/by-city/result").wants(404)
	admin.get("audit").wants(200, "the-admin delete by-city")

	// It has the same name, time and count of releases as the result that is still in the cache.
	s.Submit(byCity)
	report(t, s, "user,city,seconds\na,Oslo,10\n")
	admin.post("queries/by-city/close").wants(200, "Oslo 1 10").lacks("Lagos")
}

func TestPagesOfWindowsThatAreLostAndExpire(t *testing.T) {
	s := newTimeline(t, tables)
	s.Submit(hourly("load"))
	for range 3 {
		s.answer(visits, time.Hour)
	}
	u := signIn(t, s.Server, "viewer")
	u.get("system").wants(200, "Windows are kept for ever")
	page := u.get("queries/load/result?windows=2").wants(200, "only 2 of the windows", "2 windows, from 6 reports")
	if csv := u.follow(page, "CSV"); strings.Count(csv.body, "Lagos") != 3 {
		t.Errorf("the download is %s", csv.body)
	}
	page = u.follow(page, "Older windows").wants(200, "only 1 of the windows", "11:00").lacks("Older windows")
	u.follow(page, "All windows").wants(200, "3 windows, from 9 reports").lacks("of the windows,")
	u.get("queries/load?before=2026-03-04T12:00:00Z").wants(200, "Older windows", "1 of 4")
	u.get("queries/load?before=then").wants(422, "not the start of a window")
	u.get("queries/load/result?windows=-1").wants(400, "not a number of windows")

	s.AwaitWindows()
	pawtest.OK(t, s.Close())
	pawtest.OK(t, os.RemoveAll(filepath.Join(s.Options.Dir, serve.EnclaveDir, "keeper")))
	s.Options.Keep.Windows = new(24 * time.Hour)
	s.Restart()
	u.client.CloseIdleConnections()
	pawtest.Eventually(t, "the keys are found to be lost", func() bool { return s.Status("load").GetTotals().GetKeysLost() == 1 })
	for _, path := range []string{"", "system", "queries/load", "queries/load/result"} {
		u.get(path).wants(200, "Keys lost")
	}
	u.get("queries").wants(200, "collecting keys lost")

	expire := func(pass time.Duration, n uint64) {
		s.clock.Advance(pass)
		pawtest.OK(t, s.Tick(t.Context()))
		s.clock.Advance(time.Hour) // the server then trusts that the clock has moved
		pawtest.Eventually(t, "the windows expire", func() bool { return s.Status("load").GetTotals().GetExpired() == n })
		u = newUser(t, s.Analyst.Address) // its session has ended
		u.post("sign-in", "token", s.Analyst.Token).wants(200, "Sign out")
	}
	pawtest.Must(s.Client.Cancel(t.Context(), "load"))
	expire(22*time.Hour+time.Minute, 1)
	u.get("queries/load/result").wants(200, "2 windows, from 6 reports", "because 1 window has expired")
	expire(2*time.Hour, 3)
	u.get("queries/load/result").wants(200, "Its releases have expired")
	u.get("queries/load").wants(200, "Earlier windows have expired: 3")
	u.get("").wants(200, "Its releases have all expired")
	u.get("system").wants(200, "expire 1d after they close")
}
