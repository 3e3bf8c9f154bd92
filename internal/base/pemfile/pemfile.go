// Package pemfile reads PEM, and notices a file that was cut short.
package pemfile

import (
	"bytes"
	"encoding/pem"
	"errors"
)

// Blocks fails if any block is not whole, where pem.Decode would pass over it.
func Blocks(content []byte) (blocks []*pem.Block, err error) {
	const begin = "-----BEGIN"
	block, rest := pem.Decode(content)
	for ; block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	rest = bytes.TrimSpace(rest)
	if len(blocks) < bytes.Count(append([]byte("\n"), content...), []byte("\n"+begin)) || len(rest) > 0 && bytes.HasPrefix([]byte(begin), rest) {
		return nil, errors.New("a PEM block is damaged or cut short")
	}
	return blocks, nil
}
