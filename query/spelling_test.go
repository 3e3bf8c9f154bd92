package query_test

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestANumberFindsItsKeyHoweverItIsSpelt(t *testing.T) {
	text, dropped := value.Text, ""
	for domain, keys := range map[string]map[value.Value]string{
		"{from: -1, to: 23}": {
			text("07"): "7", text("7.0"): "7", text(" 7"): "7", text("00"): "0", text("-01"): "-1", value.Real(7): "7",
			text("7.5"): dropped, text("24"): dropped, text("7a"): dropped, text("1e1"): dropped, text(""): dropped, {}: dropped,
		},
		"[7, 4.1, x]":     {text("007"): "7", text("7.00"): "7", text("4.1"): "4.1", text("4.10"): dropped},
		`["7"]`:           {text("07"): "7", value.Int(7): "7"},
		`[07, "0.50"]`:    {value.Int(7): "07", value.Real(7): "07", value.Real(0.5): "0.50", text("07"): "07", text("7"): dropped, text("007"): dropped},
		`["7", "07"]`:     {text("7"): "7", text("07"): "07", value.Int(7): "7", text("007"): dropped},
		`["007", "07"]`:   {value.Int(7): dropped},
		`["4.1", "4.10"]`: {text("4.10"): "4.10", text("4.1"): "4.1"},
	} {
		_, codec, err := compile("query: {onDeviceQuery: SELECT +city AS k FROM visits, dimensionCols: k, domain: {k: " + domain + "}}\nprivacy: {noDP: {}}")
		pawtest.OK(t, err)
		for given, want := range keys {
			got, row := dropped, []value.Value{given}
			if _, ok := codec.AppendKey(nil, row); ok {
				got = codec.KeyOf(row)[0].String()
			}
			if got != want {
				t.Errorf("in %s, %q is %q, want %q", domain, given, got, want)
			}
		}
	}
}
