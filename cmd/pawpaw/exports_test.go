package main

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/parquet-go/parquet-go"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// An exported event is one of three, from two devices whose ids would be one as numbers.
type exported struct {
	device  string
	at      time.Time
	seconds int64
}

var exportedEvents = []exported{
	{"1234567890.1772446500", time.Unix(1772446500, 0).UTC(), 90},
	{"1234567890.1772446500", time.Unix(1772450100, 0).UTC(), 10},
	{"1234567890.1772446501", time.Unix(1772532900, 0).UTC(), 1500},
}

// jsonLines fills a layout with each event's device, time and seconds.
func jsonLines(events []exported, layout string, when func(time.Time) string) (lines []byte) {
	for _, e := range events {
		lines = fmt.Appendf(lines, layout+"\n", e.device, when(e.at), e.seconds)
	}
	return lines
}

func packed[W io.WriteCloser](pack func(io.Writer) W, content []byte) []byte {
	var b bytes.Buffer
	w := pack(&b)
	pawtest.Must(w.Write(content))
	pawtest.Must(0, w.Close())
	return b.Bytes()
}

func asParquet[T any](row func(exported) T) []byte {
	var rows []T
	for _, e := range exportedEvents {
		rows = append(rows, row(e))
	}
	var b bytes.Buffer
	pawtest.Must(0, parquet.Write(&b, rows, parquet.Compression(&parquet.Zstd)))
	return b.Bytes()
}

// sampleExports has, for each vendor, the files of each form of its export.
func sampleExports() map[string][]map[string][]byte {
	as := func(layout string) func(time.Time) string {
		return func(t time.Time) string { return t.Format(layout) }
	}
	first, rest := exportedEvents[:1], exportedEvents[1:]

	const ga4 = `{"event_date":"20260302","event_timestamp":"%[2]s","event_name":"play","event_params":[{"key":"ga_session_id","value":{"int_value":"1772446500"}},` +
		`{"key":"seconds","value":{"int_value":"%[3]d"}}],"user_pseudo_id":"%[1]s","user_properties":[],"geo":{"country":"Peru"},"items":[]}`
	micros := func(t time.Time) string { return fmt.Sprint(t.UnixMicro()) }
	type ga4Value struct {
		String *string `parquet:"string_value"`
		Int    *int64  `parquet:"int_value"`
	}
	type ga4Param struct {
		Key   string    `parquet:"key,optional"`
		Value *ga4Value `parquet:"value"`
	}
	type ga4Row struct {
		At     int64      `parquet:"event_timestamp"`
		Name   string     `parquet:"event_name"`
		Params []ga4Param `parquet:"event_params"`
		Device string     `parquet:"user_pseudo_id"`
	}

	const amplitude = `{"$insert_id":"a","amplitude_id":93417,"device_id":"%s","event_time":"%s","event_type":"play","event_properties":{"seconds":%d},"user_id":null,"version_name":"4.10"}`
	var archive bytes.Buffer
	hours := zip.NewWriter(&archive)
	for i, events := range [][]exported{first, nil, rest} {
		part := pawtest.Must(hours.Create(fmt.Sprintf("187/187_2026-03-02_%d#0.json.gz", i)))
		pawtest.Must(part.Write(packed(gzip.NewWriter, jsonLines(events, amplitude, as("2006-01-02 15:04:05.000000")))))
	}
	pawtest.Must(0, hours.Close())

	const postHog = `{"uuid":"u","distinct_id":"%s","timestamp":"%s","event":"play","properties":{"$lib":"web","seconds":%d},"elements_chain":""}`
	type postHogRow struct {
		Event      string    `parquet:"event"`
		Device     string    `parquet:"distinct_id"`
		Properties string    `parquet:"properties"`
		At         time.Time `parquet:"timestamp,timestamp(microsecond)"`
	}

	const segment = `{"anonymousId":"%[1]s","context":{"device":{"id":"%[1]s"}},"timestamp":"%s","type":"track","event":"play","properties":{"seconds":%d},"version":2}`
	const identify = `{"anonymousId":"%[1]s","context":{"device":{"id":"%[1]s"}},"timestamp":"%s","type":"identify","userId":"7","traits":{"age":%d},"version":2}`
	millis := as("2006-01-02T15:04:05.000Z")

	return map[string][]map[string][]byte{
		"Google Analytics 4": {
			{"ga4/000000000000": jsonLines(first, ga4, micros), "ga4/000000000001": nil, "ga4/000000000002.gz": packed(gzip.NewWriter, jsonLines(rest, ga4, micros))},
			{"ga4/000000000000": asParquet(func(e exported) ga4Row {
				return ga4Row{e.at.UnixMicro(), "play", []ga4Param{{"page", &ga4Value{String: new("home")}}, {"seconds", &ga4Value{Int: &e.seconds}}}, e.device}
			})},
		},
		"Mixpanel": {{"mixpanel.jsonl": jsonLines(exportedEvents, `{"event":"play","properties":{"distinct_id":"%s","time":%s,"$insert_id":"a","seconds":%d}}`,
			func(t time.Time) string { return fmt.Sprint(t.Unix()) })}},
		"Amplitude": {{"amplitude.zip": archive.Bytes()}},
		"PostHog": {
			{"posthog/a-0.jsonl.br": packed(brotli.NewWriter, jsonLines(exportedEvents, postHog, as("2006-01-02T15:04:05.000000-07:00"))), "posthog/a_manifest.json": []byte(`{"files": []}`)},
			{"posthog/a.parquet.zst": asParquet(func(e exported) postHogRow {
				return postHogRow{"play", e.device, fmt.Sprintf(`{"seconds": %d}`, e.seconds), e.at}
			})},
		},
		"Segment": {{
			"segment-logs/1772409600000/1.gz": packed(gzip.NewWriter, jsonLines(first, identify, millis)),
			"segment-logs/1772496000000/2.gz": packed(gzip.NewWriter, jsonLines(exportedEvents, segment, millis)),
		}},
	}
}

func TestTheCommandsForEachVendorsExport(t *testing.T) {
	doc := string(pawtest.Must(os.ReadFile("../../docs/exports.md")))
	for vendor, forms := range sampleExports() {
		blocks := regexp.MustCompile("(?s)## " + vendor + "\n.*?```sh\npawpaw (.*?)\n```.*?```yaml\n(.*?)```").FindStringSubmatch(doc)
		if blocks == nil {
			t.Fatalf("the page has no command for %s", vendor)
		}
		for _, files := range forms {
			t.Run(vendor, func(t *testing.T) {
				t.Chdir(t.TempDir())
				run := func(query string) (stdout, stderr string) {
					files["q.yaml"] = []byte(query)
					for name, content := range files {
						pawtest.OK(t, os.MkdirAll(filepath.Dir(name), 0o700))
						pawtest.OK(t, os.WriteFile(name, content, 0o600))
					}
					var out, notes strings.Builder
					root := newRoot()
					root.SetArgs(strings.Fields(blocks[1]))
					root.SetOut(&out)
					root.SetErr(&notes)
					pawtest.OK(t, root.ExecuteContext(t.Context()))
					return out.String(), notes.String()
				}
				if _, notes := run(blocks[2]); !strings.Contains(notes, "of 2 rows from 2 devices") {
					t.Errorf("as written, it says %s", notes)
				}
				// Two devices are too few to be released with noise. The window shows that the times are read.
				exact := strings.Replace(blocks[2], "{centralDP: {epsilon: 1}}", "{noDP: {}}\nschedule: {window: 24h, repeat: true}", 1)
				if got, notes := run(exact); !regexp.MustCompile(`(?s)2026-03-02.* play +1 .* 100\b.*2026-03-03.* play +1 .* 1,?500\b`).MatchString(got) || strings.Contains(notes, "warning") {
					t.Errorf("got %s%s", got, notes)
				}
			})
		}
	}
}
