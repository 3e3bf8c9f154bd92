package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
)

// How many a table shows unless a flag says.
const shownWindows, shownQueries = 30, 100

// paging is the flags that choose a page.
type paging struct {
	analyst.Page
	items, flag string
	usual       uint32
	sized       bool
}

func addPaging(cmd *cobra.Command, items, flag, before string, usual uint32) *paging {
	p := &paging{items: items, flag: flag, usual: usual}
	cmd.Flags().Func(flag, fmt.Sprintf("give this `number` of the newest %s, or all (default: %d in a table, and otherwise all)", items, usual), func(text string) error {
		n, err := strconv.ParseUint(text, 10, 32)
		if p.Size, p.sized = uint32(n), true; text != "all" && (err != nil || n == 0) {
			return errors.New("it must be all, or a whole number from 1 to 4294967295")
		}
		return nil
	})
	cmd.Flags().StringVar(&p.Before, "before", "", before)
	return p
}

func addWindowPaging(cmd *cobra.Command) *paging {
	return addPaging(cmd, "windows", "windows", "give only the windows that start before this `time`, such as 2026-04-01T00:00:00Z", shownWindows)
}

// page is short by default only for a person. A program that reads CSV or JSON must not get a part unasked.
func (p *paging) page(forPerson bool) analyst.Page {
	if !p.sized && forPerson {
		return analyst.Page{Size: p.usual, Before: p.Before}
	}
	return p.Page
}

// tell says how to get the rest, if there is any.
func (p *paging) tell(cmd *cobra.Command, older string) {
	if older != "" {
		cmd.PrintErrf("older %s are not shown: add --before %s for the next, or --%s all\n", p.items, render.Printable(older), p.flag)
	}
}
