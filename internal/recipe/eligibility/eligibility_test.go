package eligibility_test

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func TestUnmet(t *testing.T) {
	device := eligibility.Attributes{"region": {"EU"}, "version": {"v4.10-beta"}, "ram": {"8"}, "features": {"dark", "sync"}}
	for _, c := range []struct {
		attribute  string
		pass, fail []string
	}{
		{"region", []string{"EU", "= EU", "!=US"}, []string{"eu", "US", "!=EU", ">1", "<1", ""}},
		{"version", []string{">=4.2", ">4.9.9", "<=4.10.0", ">=4.10", "<5"}, []string{">4.10", "<4.10", "<4.2", ">=x"}},
		{"ram", []string{">=8", "<16"}, []string{">8", ">=16"}},
		{"features", []string{"dark", "sync", "!=beta"}, []string{"beta", "!=sync"}},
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

func TestCheck(t *testing.T) {
	pawtest.OK(t, eligibility.Check(">= 4.2"))
	pawtest.WantError(t, eligibility.Check(">="), "no value")
	pawtest.WantError(t, eligibility.Check("<new"), "version")
}
