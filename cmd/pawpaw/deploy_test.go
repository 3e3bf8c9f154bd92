package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

type container struct{ Command []string }

// manifest is the part of a Compose file or a Kubernetes object that holds commands.
type manifest struct {
	Services map[string]container
	Spec     struct {
		Template struct {
			Spec struct {
				Containers     []container
				InitContainers []container `yaml:"initContainers"`
			}
		}
	}
}

func deployedContainers(t *testing.T) (all []container) {
	for _, file := range append(pawtest.Must(filepath.Glob("../../deploy/kubernetes/*.yaml")), "../../deploy/compose.yaml") {
		for document := range bytes.SplitSeq(pawtest.Must(os.ReadFile(file)), []byte("\n---\n")) {
			var m manifest
			pawtest.OK(t, yaml.Unmarshal(document, &m))
			all = append(append(all, m.Spec.Template.Spec.Containers...), m.Spec.Template.Spec.InitContainers...)
			for _, service := range m.Services {
				all = append(all, service)
			}
		}
	}
	return all
}

func TestDeploymentsUseFlagsThatExist(t *testing.T) {
	bin := t.TempDir()
	pawtest.OK(t, pawtest.Build(bin, "pawpaw-enclave"))
	checked := 0
	for _, c := range deployedContainers(t) {
		var err error
		switch {
		case len(c.Command) == 0:
			continue
		case c.Command[0] == "pawpaw" && c.Command[1] == "serve":
			err = newServe().ParseFlags(c.Command[2:])
		default:
			// Help comes last, so it is reached only if every flag before it is good.
			err = exec.CommandContext(t.Context(), filepath.Join(bin, c.Command[0]), append(c.Command[1:], "--help")...).Run()
		}
		if checked++; err != nil {
			t.Errorf("%s: %v", strings.Join(c.Command, " "), err)
		}
	}
	if checked != 14 {
		t.Errorf("found %d commands", checked)
	}
}
