package appconfig

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
)

// Settings mirrors device.Config. A field that is left out takes its default.
type Settings struct {
	Version    int                          `json:"version"`
	Server     device.Server                `json:"server"`
	Schema     string                       `json:"schema"`
	Attributes map[string][]string          `json:"attributes,omitempty"`
	Retention  map[string]duration.Duration `json:"retention,omitempty"`
	MaxBytes   int64                        `json:"maxBytes,omitzero"`
	Guardrails Guardrails                   `json:"guardrails"`
	Schedule   Schedule                     `json:"schedule"`
}

// Guardrails mirrors device.Guardrails.
type Guardrails struct {
	MaxEpsilon    float64           `json:"maxEpsilon,omitzero"`
	MaxDelta      float64           `json:"maxDelta,omitzero"`
	MinThreshold  int64             `json:"minThreshold,omitzero"`
	Models        []device.Model    `json:"models,omitempty"`
	Platforms     []string          `json:"platforms,omitempty"`
	Barred        []string          `json:"barred,omitempty"`
	QueriesPerDay int               `json:"queriesPerDay,omitzero"`
	DayEpsilon    float64           `json:"dayEpsilon,omitzero"`
	DayDelta      float64           `json:"dayDelta,omitzero"`
	BudgetEpsilon float64           `json:"budgetEpsilon,omitzero"`
	BudgetDelta   float64           `json:"budgetDelta,omitzero"`
	BudgetPeriod  duration.Duration `json:"budgetPeriod,omitzero"`
	SQLTime       duration.Duration `json:"sqlTime,omitzero"`
	SQLMemory     int64             `json:"sqlMemory,omitzero"`
	SQLRows       int               `json:"sqlRows,omitzero"`

	RequireOblivious bool `json:"requireOblivious,omitzero"`
}

// Schedule mirrors device.Schedule.
type Schedule struct {
	MinPeriod          duration.Duration `json:"minPeriod,omitzero"`
	MaxPeriod          duration.Duration `json:"maxPeriod,omitzero"`
	RunsPerDay         int               `json:"runsPerDay,omitzero"`
	RunLimit           duration.Duration `json:"runLimit,omitzero"`
	CPUPerDay          duration.Duration `json:"cpuPerDay,omitzero"`
	BytesPerDay        int64             `json:"bytesPerDay,omitzero"`
	BatchSize          int               `json:"batchSize,omitzero"`
	Retry              duration.Duration `json:"retry,omitzero"`
	TolerateInUse      bool              `json:"tolerateInUse,omitzero"`
	TolerateLowBattery bool              `json:"tolerateLowBattery,omitzero"`
	TolerateMetered    bool              `json:"tolerateMetered,omitzero"`
}

// Parse reads settings. An unknown field is an error.
func Parse(content []byte) (Settings, error) {
	s, err := configfile.Parse[Settings](content)
	if err == nil && cmp.Or(s.Server.Version, configfile.Version) != configfile.Version {
		err = fmt.Errorf("its server has version %d, and this build reads %d", s.Server.Version, configfile.Version)
	}
	return s, err
}

// Config returns the configuration of a device with these settings.
func (s Settings) Config(dir string, key []byte) device.Config {
	g, t := s.Guardrails, s.Schedule
	config := device.Config{
		Dir: dir, Key: key, Schema: s.Schema, Server: s.Server,
		Attributes: s.Attributes, Retention: map[string]time.Duration{}, MaxBytes: s.MaxBytes,
		Guardrails: device.Guardrails{
			MaxEpsilon: g.MaxEpsilon, MaxDelta: g.MaxDelta, MinThreshold: g.MinThreshold, RequireOblivious: g.RequireOblivious,
			Models: g.Models, Platforms: g.Platforms, Barred: g.Barred, QueriesPerDay: g.QueriesPerDay,
			DayEpsilon: g.DayEpsilon, DayDelta: g.DayDelta,
			Budget:  device.Budget{Epsilon: g.BudgetEpsilon, Delta: g.BudgetDelta, Period: time.Duration(g.BudgetPeriod)},
			SQLTime: time.Duration(g.SQLTime), SQLMemory: g.SQLMemory, SQLRows: g.SQLRows,
		},
		Schedule: device.Schedule{
			MinPeriod: time.Duration(t.MinPeriod), MaxPeriod: time.Duration(t.MaxPeriod), RunsPerDay: t.RunsPerDay,
			RunLimit: time.Duration(t.RunLimit), CPUPerDay: time.Duration(t.CPUPerDay), BytesPerDay: t.BytesPerDay,
			BatchSize: t.BatchSize, Retry: time.Duration(t.Retry),
			Tolerate: device.Conditions{InUse: t.TolerateInUse, LowBattery: t.TolerateLowBattery, Metered: t.TolerateMetered},
		},
	}
	for table, d := range s.Retention {
		config.Retention[table] = time.Duration(d)
	}
	return config
}
