package compat

import (
	"encoding/json"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/appconfig"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// settingsFiles between them set every field there has been. A release is checked with
// those that it accepts, so a new field goes in a new file: a copy of the last, with that field.
var settingsFiles = pawtest.Must(filepath.Glob("testdata/settings/*.json"))

func fieldsOf(path string, of reflect.Type) (paths []string) {
	if of.Kind() == reflect.Pointer {
		of = of.Elem()
	}
	if of.Kind() != reflect.Struct || of.Implements(reflect.TypeFor[json.Marshaler]()) {
		return []string{path}
	}
	for field := range of.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		paths = append(paths, fieldsOf(path+"."+name, field.Type)...)
	}
	return paths
}

// This keeps the files ready for the next release.
func TestTheSettingsFilesHaveEveryField(t *testing.T) {
	var facts []string
	for _, file := range settingsFiles {
		_, err := appconfig.Parse([]byte(read(t, file)))
		pawtest.OK(t, err)
		facts = append(facts, jsonFacts(t, "", read(t, file))...)
	}
	for _, field := range fieldsOf("", reflect.TypeFor[appconfig.Settings]()) {
		if !slices.ContainsFunc(facts, func(fact string) bool {
			return strings.HasPrefix(fact, field+" ") || strings.HasPrefix(fact, field+".")
		}) {
			t.Errorf("no file sets %s; copy %s to the next number, and add it there", field, settingsFiles[len(settingsFiles)-1])
		}
	}
}

type object = map[string]json.RawMessage

// set returns a JSON object with the member at some path replaced.
func set(t *testing.T, text string, value json.RawMessage, path ...string) json.RawMessage {
	if len(path) == 0 {
		return value
	}
	members := decode[object](t, text)
	members[path[0]] = set(t, string(members[path[0]]), value, path[1:]...)
	return json.RawMessage(encode(members))
}

// The other tests use the analyst.json and device.json that a release wrote.
func TestReleasedSettingsAndTrustPoliciesAreAccepted(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s := newSite(t)
		s.write("schema.sql", "CREATE TABLE visits (city TEXT, seconds INTEGER, email TEXT);")
		server := s.serve(old, "")
		s.furnish(old)
		s.submit(old, "eligible", private(3)+"eligibility: {region: [UK]}")
		s.submit(old, "too_loose", private(3.5))
		s.submit(old, "barred", "query: {onDeviceQuery: SELECT email FROM visits, dimensionCols: [email]}\nprivacy: {centralDP: {epsilon: 1}}")
		type config struct{ Trust object }
		simulated, accepted := decode[config](t, s.read("device.json")).Trust["simulated"], 0
		for _, file := range settingsFiles {
			policy := decode[struct{ Server config }](t, read(t, file)).Server.Trust
			policy["simulated"] = simulated
			dir := "phone-" + filepath.Base(file)
			s.phone(old, dir, "", totals{})
			s.write(dir+"/settings.json", string(set(t, read(t, file), set(t, s.read("device.json"), json.RawMessage(encode(policy)), "trust"), "server")))
			if _, err := s.try(old, "device history --dir "+dir); err != nil {
				t.Logf("%s is for a later release: %v", file, err)
				continue
			}
			accepted++

			s.write("policy.json", `{"version": 1, "trust": `+encode(policy)+"}")
			server.stop(syscall.SIGTERM)
			server = s.serve(today, "--trust-policy policy.json")
			wantKept(t, "the trust policy", jsonFacts(t, "", s.read("policy.json")), jsonFacts(t, "", s.read("server/device.json")))
			s.pawpaw(today, "device run --dir "+dir)
			s.wantStatuses(today, dir, map[string]string{"eligible": "answered", "too_loose": "refused", "barred": "refused"})
		}
		if accepted == 0 {
			t.Error("the release accepts none of the files")
		}
	})
}
