// Package codepage finds code pages by name. Its tables are large, so the SDK does without it.
package codepage

import (
	"cmp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
)

// windowsNames are what Windows calls the code pages that the web knows by other names.
var windowsNames = map[string]string{
	"cp874": "windows-874", "cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "latin-1": "latin1",
}

// Find returns a code page that extends ASCII, or nil if there is none of that name.
func Find(name string) encoding.Encoding {
	switch name = strings.ToLower(name); name {
	case "cp437":
		return charmap.CodePage437
	case "cp850":
		return charmap.CodePage850
	}
	page, err := htmlindex.Get(cmp.Or(windowsNames[name], name))
	if err != nil {
		return nil
	}
	if known, _ := htmlindex.Name(page); strings.HasPrefix(known, "utf-") || known == "replacement" || known == "iso-2022-jp" {
		return nil
	}
	return page
}
