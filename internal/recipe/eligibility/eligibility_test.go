package eligibility_test

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func TestUnmet(t *testing.T) {
	device := eligibility.Attributes{"region": {"EU"}, "version": {"v4.10-beta"}, "ram": {"8"}, "features": {"dark", "sync"}, "month": {"2026-06"}, "code": {"007"}}
	for _, c := range []struct {
		attribute  string
		pass, fail []string
	}{
		{"region", []string{"EU", "= EU", "!=US"}, []string{"eu", "US", "!=EU", ">1", "<1", ""}},
		{"version", []string{">=4.2", ">4.9.9", "<=4.10.0", ">=4.10", "<5", "4.10", "=4.10.0", "!=4.1", "v4.10-beta"}, []string{"!=4.10", "4.1", "4", "4.10-rc", ">4.10", "<4.10", "<4.2", ">=x"}},
		{"ram", []string{">=8", "<16"}, []string{">8", ">=16"}},
		{"features", []string{"dark", "sync", "!=beta"}, []string{"beta", "!=sync"}},
		{"month", []string{"2026-06", "!=2026"}, []string{"2026", "2026-07"}},
		{"code", []string{"007", "!=7"}, []string{"7"}},
		{"absent", []string{"!=x"}, []string{"x", "<1", ">=0"}},
	} {
		for _, test := range c.pass {
			if _, unmet := eligibility.Unmet([]*recipev1.Condition{{Attribute: c.attribute, AnyOf: append(c.fail, test)}}, device); unmet {
				t.Errorf("%s fails %q", c.attribute, test)
			}
		}
		conditions := []*recipev1.Condition{{Attribute: "ram", AnyOf: []string{"8"}}, {Attribute: c.attribute, AnyOf: c.fail}}
		if attribute, unmet := eligibility.Unmet(conditions, device); !unmet || attribute != c.attribute {
			t.Errorf("%s passes one of %q", c.attribute, c.fail)
		}
	}
}
