package console

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A reading is the result that an address asks for.
type reading struct {
	*summary
	Result *analystv1.Result
	// whole is the result before it was sorted and limited. Other requests share it.
	whole   *analystv1.Result
	request *analystv1.GetResultRequest
}

// requestOf reads an address's parameters, which have the names of the command's flags.
func requestOf(name string, values url.Values) (*analystv1.GetResultRequest, error) {
	req := &analystv1.GetResultRequest{
		Name: name, Histogram: values.Get("histogram"), From: strings.TrimSpace(values.Get("from")), To: strings.TrimSpace(values.Get("to")),
		Rollup: slices.DeleteFunc(slices.Clone(values["rollup"]), func(name string) bool { return name == "" }),
		Sort:   values.Get("sort"), Reverse: !slices.Contains([]string{"", "0", "false"}, values.Get("reverse")),
	}
	for _, p := range []struct {
		name, is string
		into     *uint32
	}{{"release", "a release's number", &req.Release}, {"limit", "a number of rows", &req.Limit}} {
		if text := values.Get(p.name); text != "" {
			number, err := strconv.ParseUint(text, 10, 32)
			if err != nil {
				return nil, refusal{http.StatusBadRequest, fmt.Sprintf("%.40q is not %s.", text, p.is)}
			}
			*p.into = uint32(number)
		}
	}
	if text, before := values.Get("windows"), values.Get("before"); text+before != "" {
		size, err := strconv.ParseUint(text, 10, 32)
		if err != nil && text != "all" && text != "" {
			return nil, refusal{http.StatusBadRequest, fmt.Sprintf("%.40q is not a number of windows.", text)}
		}
		req.Page = &analystv1.Page{Size: uint32(size), Before: before}
	}
	for _, text := range strings.Fields(strings.ReplaceAll(values.Get("percentiles"), ",", " ")) {
		x, err := strconv.ParseFloat(text, 64)
		if err != nil || !(x >= 0 && x <= 100) {
			return nil, refusal{http.StatusBadRequest, fmt.Sprintf("%.40q is not a percentile. Write them like 25, 75, 99.9.", text)}
		}
		req.Quantiles = append(req.Quantiles, math.Round(x*1e8)/1e10)
	}
	if text := values.Get("compare"); text != "" {
		dimension, base, found := strings.Cut(text, "=")
		if !found {
			return nil, refusal{http.StatusBadRequest, fmt.Sprintf("%.40q is not a comparison. Write a dimension and its base, like variant=control.", text)}
		}
		req.Compare = &analystv1.Comparison{Dimension: dimension, Base: base}
	}
	return req, nil
}

// reshaped reports whether the address asks for other rows or columns than the query file's.
func (r reading) reshaped() bool {
	q := r.request
	return q.GetCompare() != nil || len(q.GetRollup()) > 0 || q.GetHistogram()+q.GetFrom()+q.GetTo() != ""
}

// read decodes a result, or takes it from the cache. Call arrange next.
// Unless the address chooses or combines windows, it reads only some number of the newest. Zero is all.
func (c *console) read(v *visit, s *summary, newest uint32) (r reading, err error) {
	r.summary = s
	if r.request, err = requestOf(s.GetName(), v.URL.Query()); err != nil {
		return r, err
	}
	if q := r.request; q.GetPage() == nil && q.GetCompare() == nil && len(q.GetRollup()) == 0 && q.GetFrom()+q.GetTo() == "" {
		q.Page = &analystv1.Page{Size: newest}
	}
	if r.whole, err = c.load(v, s, r.request); err != nil {
		return r, err
	}
	// A shallow copy, since rows are many. It follows the message, so that no new field is left behind.
	r.Result = &analystv1.Result{}
	for from, fields, i := r.whole.ProtoReflect(), r.whole.ProtoReflect().Descriptor().Fields(), 0; i < fields.Len(); i++ {
		if field := fields.Get(i); from.Has(field) {
			r.Result.ProtoReflect().Set(field, from.Get(field))
		}
	}
	caveats, err := c.api.Caveats(v.Context(), s.GetName()) // they change, so they are not cached
	r.Result.Warnings = append(caveats, r.whole.GetWarnings()...)
	r.sortByPosition()
	return r, err
}

// sortByPosition reads a sort such as 2 or -3, which counts the columns from 1 and is negative for the largest first.
func (r reading) sortByPosition() {
	columns := r.columns()
	position, err := strconv.Atoi(r.request.GetSort())
	if err != nil || slices.Contains(columns, r.request.GetSort()) {
		return
	}
	r.request.Sort = ""
	if at := max(position, -position) - 1; at >= 0 && at < len(columns) {
		r.request.Sort, r.request.Reverse = columns[at], position < 0 != (at >= len(r.Result.GetDimensions()))
	}
}

func (r reading) columns() []string {
	return slices.Concat(r.Result.GetDimensions(), r.Result.GetEstimates())
}

// arrange sorts and limits the rows as the API would.
func (r reading) arrange() error {
	r.Result.Rows = slices.Clone(r.Result.GetRows())
	if err := result.Sort(r.Result, r.request.GetSort(), r.request.GetReverse()); err != nil {
		return refusal{http.StatusUnprocessableEntity, err.Error()}
	}
	result.Limit(r.Result, r.request.GetLimit())
	return nil
}

// load returns all the rows that a request reads, in the order of their keys.
func (c *console) load(v *visit, s *summary, req *analystv1.GetResultRequest) (*analystv1.Result, error) {
	req = proto.CloneOf(req)
	req.Sort, req.Reverse, req.Limit = "", false, 0
	asked, err := proto.Marshal(req)
	if err != nil {
		return nil, refusal{http.StatusBadRequest, "The address has text that is not UTF-8."}
	}
	version, err := c.version(v.Context(), s)
	if err != nil {
		return nil, err
	}
	return c.results.get(v.Context(), version+string(asked), func(ctx context.Context) (*analystv1.Result, error) {
		return c.api.ReadResult(ctx, req)
	})
}
