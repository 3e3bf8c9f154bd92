package query

import (
	"cmp"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// readEligibility reads the `eligibility` section.
func (q *Query) readEligibility(n node) {
	const advice = `write it like {region: [EU], appVersion: ">=4.2"}`
	f := n.fields()
	for i, attribute := range f.names {
		items := f.nodes[i].list()
		if len(items) == 0 {
			f.nodes[i].fail(fmt.Sprintf("no device could meet the condition on %.80q", attribute), advice)
		}
		tests := make([]string, len(items))
		for j, item := range items {
			tests[j] = item.text()
		}
		compiled, fault := eligibility.Compile(tests)
		if fault != nil {
			items[fault.Test].fail(fault.Message, cmp.Or(fault.Advice, advice))
		}
		for _, anyOf := range compiled.Conditions {
			q.recipe.Eligibility = append(q.recipe.Eligibility, &recipev1.Condition{Attribute: attribute, AnyOf: anyOf})
		}
		for _, doubt := range compiled.Doubts {
			q.doubts = append(q.doubts, warning("eligibility", fmt.Sprintf("in the condition on `%s`, %s", attribute, doubt.Message), doubt.Advice)...)
		}
		if v := compiled.Inexact; v != "" {
			q.doubts = append(q.doubts, warning("eligibility",
				fmt.Sprintf("if an app's `%s` has a suffix, as in %s-beta, %s do not take it to equal %[2]s", attribute, v, shippedApps),
				fmt.Sprintf(`every app ignores a suffix in ">=%[1]s <=%[1]s" for that version, and in ["<%[1]s", ">%[1]s"] for all others`, v))...)
		}
	}
}
