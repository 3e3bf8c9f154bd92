// Package publisher is the work of an app's publisher, who signs statements and puts them in a
// witnessed log, and of anyone who monitors that log. Each starts from the App that pins the publisher.
package publisher

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/mod/sumdb/note"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
)

// The files that MakeKeys writes.
const (
	PublisherKeyFile = "publisher.key"
	LogKeyFile       = "log.key"
	PublicFile       = "public.json"
)

type keyFile struct {
	Version int    `json:"version"`
	Secret  string `json:"secret"`
}

// publicFile is the part of a device.json that has both public keys.
type publicFile struct {
	Version   int `json:"version"`
	Publisher struct {
		Key string `json:"key"`
		Log string `json:"log"`
	} `json:"publisher"`
}

var validName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9._/-]{0,98}[A-Za-z0-9])?$`)

// MakeKeys writes the keys of a publisher and of its log, which has the name given. It replaces no file.
func MakeKeys(dir, name string) (keys device.Publisher, err error) {
	if !validName.MatchString(name) {
		return keys, hint.With(fmt.Errorf("%.100q cannot be a log's name", name), "use the URL that will serve the log, without https://, such as updates.example.com/app")
	}
	for _, file := range []string{PublisherKeyFile, LogKeyFile, PublicFile} {
		if _, err := os.Lstat(filepath.Join(dir, file)); err == nil {
			return keys, hint.With(fmt.Errorf("%s is already there", filepath.Join(dir, file)), "apps may pin those keys, so keep them, and choose another --dir")
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return keys, err
	}
	if keys.Key, err = makeKey(filepath.Join(dir, PublisherKeyFile), name+"/publisher"); err != nil {
		return keys, err
	}
	if keys.Log, err = makeKey(filepath.Join(dir, LogKeyFile), name); err != nil {
		return keys, err
	}
	public := publicFile{Version: configfile.Version}
	public.Publisher.Key, public.Publisher.Log = keys.Key, keys.Log
	return keys, configfile.Write(filepath.Join(dir, PublicFile), public)
}

func makeKey(path, name string) (public string, err error) {
	secret, public, err := note.GenerateKey(rand.Reader, name)
	if err != nil {
		return "", err
	}
	content, err := json.MarshalIndent(keyFile{configfile.Version, secret}, "", "  ")
	if err != nil {
		return "", err
	}
	return public, atomicfile.Create(path, append(content, '\n'))
}

// loadKey returns the key in a file, if it is the one with a public key.
func loadKey(path, public, whose string) (note.Signer, error) {
	content, err := userfile.Read(path, 4<<10)
	if err != nil {
		return nil, err
	}
	signer, err := parseKey(content)
	if err != nil {
		return nil, hint.With(fmt.Errorf("%s is not a key file: %w", path, err), "`pawpaw statement keys` writes "+PublisherKeyFile+" and "+LogKeyFile)
	}
	verifier, err := note.NewVerifier(public)
	if err != nil {
		return nil, err
	}
	probe := []byte("is this the key?")
	if signature, err := signer.Sign(probe); err != nil || signer.Name() != verifier.Name() || !verifier.Verify(probe, signature) {
		return nil, hint.With(fmt.Errorf("%s is not the %s key that the app pins", path, whose), "the app pins "+public)
	}
	return signer, nil
}

// parseKey's errors quote nothing of the file.
func parseKey(content []byte) (note.Signer, error) {
	file, err := configfile.Parse[keyFile](content)
	if errors.Is(err, configfile.ErrNewer) {
		return nil, configfile.ErrNewer
	} else if signer, keyErr := note.NewSigner(file.Secret); err == nil && keyErr == nil {
		return signer, nil
	}
	return nil, errors.New("it holds no secret key")
}
