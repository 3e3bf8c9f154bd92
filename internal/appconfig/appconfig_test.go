package appconfig_test

import (
	"reflect"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestEverySettingReachesTheConfig(t *testing.T) {
	got := pawtest.Must(appconfig.Parse([]byte(`{
		"version": 1, "server": {"address": "https://a"}, "schema": "s", "attributes": {"region": ["EU"]}, "retention": {"t": "1d"}, "maxBytes": 1,
		"guardrails": {"maxEpsilon": 2, "maxDelta": 3, "minThreshold": 4, "models": ["noDP"], "platforms": ["sgx"], "barred": ["x"], "queriesPerDay": 5,
			"dayEpsilon": 12, "dayDelta": 13, "budgetEpsilon": 6, "budgetDelta": 7, "budgetPeriod": "8ns", "sqlTime": "9ns", "sqlMemory": 10, "sqlRows": 11},
		"schedule": {"minPeriod": "12ns", "maxPeriod": "13ns", "runsPerDay": 14, "runLimit": "15ns", "cpuPerDay": "16ns", "bytesPerDay": 17,
			"batchSize": 18, "retry": "19ns", "tolerateInUse": true, "tolerateMetered": true}}`))).Config("dir", []byte("key"))
	want := device.Config{
		Dir: "dir", Key: []byte("key"), Schema: "s", Server: device.Server{Address: "https://a"},
		Attributes: map[string][]string{"region": {"EU"}}, Retention: map[string]time.Duration{"t": 24 * time.Hour}, MaxBytes: 1,
		Guardrails: device.Guardrails{
			MaxEpsilon: 2, MaxDelta: 3, MinThreshold: 4, Models: []device.Model{device.NoDP}, Platforms: []string{"sgx"}, Barred: []string{"x"},
			QueriesPerDay: 5, DayEpsilon: 12, DayDelta: 13, Budget: device.Budget{Epsilon: 6, Delta: 7, Period: 8}, SQLTime: 9, SQLMemory: 10, SQLRows: 11,
		},
		Schedule: device.Schedule{
			MinPeriod: 12, MaxPeriod: 13, RunsPerDay: 14, RunLimit: 15, CPUPerDay: 16, BytesPerDay: 17, BatchSize: 18, Retry: 19,
			Tolerate: device.Conditions{InUse: true, Metered: true},
		},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestBadSettings(t *testing.T) {
	for content, want := range map[string]string{
		`{"version": 1, "guardrails": {"bared": ["x"]}}`: "bared",
		`{"version": 1, "retention": {"t": "soon"}}`:     "not a duration",
		`{"version": 1, "server": {"version": 2}}`:       "version 2",
		`{"version": 2}`: "newer",
	} {
		_, err := appconfig.Parse([]byte(content))
		pawtest.WantError(t, err, want)
	}
}
