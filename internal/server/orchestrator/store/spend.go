package store

import (
	"cmp"
	"maps"
	"slices"
)

// A spend ties a token's hash to a value in a day's table, unless it is tied to another.
type spend struct {
	hash, value int64
	tied        *bool
	// change is its place in the transaction.
	change int
}

// spend may leave the work to flushSpends. On PostgreSQL each statement is a round trip,
// and costs the database more than its row does, so a transaction's spends share one.
func (t *txn) spend(table string, s spend) error {
	if t.dialect == postgres {
		if t.spends == nil {
			t.spends = map[string][]spend{}
		}
		t.spends[table] = append(t.spends[table], s)
		return nil
	}
	added, err := t.changed(`INSERT INTO `+table+` (hash, value) VALUES (?1, ?2) ON CONFLICT DO NOTHING`, s.hash, s.value)
	if *s.tied = added > 0; err != nil || *s.tied {
		return err
	}
	return t.row(`SELECT value = ?2 FROM `+table+` WHERE hash = ?1`, s.hash, s.value).Scan(s.tied)
}

// flushSpends keeps to one order, so that two nodes cannot deadlock. With an error, it returns a change that met it.
func (t *txn) flushSpends() (change int, err error) {
	for _, table := range slices.Sorted(maps.Keys(t.spends)) {
		spends := t.spends[table]
		slices.SortFunc(spends, func(a, b spend) int { return cmp.Compare(a.hash, b.hash) })
		if err := t.spendAll(table, spends); err != nil {
			return spends[0].change, err
		}
	}
	return 0, nil
}

func (t *txn) spendAll(table string, spends []spend) error {
	hashes, values := make([]int64, len(spends)), make([]int64, len(spends))
	for i, s := range spends {
		hashes[i], values[i], *s.tied = s.hash, s.value, true
	}
	added, err := t.changed(`INSERT INTO `+table+` (hash, value) SELECT * FROM unnest(?1::bigint[], ?2::bigint[]) ON CONFLICT DO NOTHING`, hashes, values)
	if err != nil || added == int64(len(spends)) {
		return err
	}
	rows, err := t.tx.QueryContext(t.ctx, `SELECT hash, value FROM `+table+` WHERE hash = ANY ($1)`, hashes)
	if err != nil {
		return err
	}
	defer rows.Close()
	stored := map[int64]int64{}
	for rows.Next() {
		var hash, value int64
		if err := rows.Scan(&hash, &value); err != nil {
			return err
		}
		stored[hash] = value
	}
	for _, s := range spends {
		value, found := stored[s.hash]
		*s.tied = found && value == s.value
	}
	return rows.Err()
}
