// Package analyst is the client of a Pawpaw server's analyst API.
//
// Call LoadConfig and New. Then ApplySchema once, Submit a query, and read its
// Result after a scheduled release or after Close. The results are the messages
// of the wire protocol. An error from the server has a code that connect.CodeOf reads.
package analyst

import (
	"context"
	"errors"
	"fmt"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A call whose context has no deadline gets one of these.
const (
	shortCall = time.Minute
	longCall  = time.Hour
)

// Config is the content of the analyst.json that `pawpaw serve` writes.
type Config struct {
	// Version is the file's version. New ignores it.
	Version int `json:"version"`
	// Address is an https URL, or an http one on loopback.
	Address string `json:"address"`
	Token   string `json:"token"`
}

// LoadConfig reads an analyst.json.
func LoadConfig(path string) (Config, error) {
	content, err := configfile.ReadFile(path)
	if err != nil {
		return Config{}, err
	}
	config, err := configfile.Parse[Config](content)
	if err != nil {
		return Config{}, fmt.Errorf("%s is not an analyst.json: %w", path, err)
	}
	return config, nil
}

// Client is safe for concurrent use.
type Client struct {
	address string
	service analystv1.AnalystServiceClient
}

// New returns a client. It does not contact the server.
func New(config Config) (*Client, error) {
	if err := rpc.CheckAddress(config.Address); err != nil {
		return nil, err
	}
	client := rpc.NewClient(rpc.NewHTTPClient(2), config.Address, config.Token, endpoint.MaxResultBytes)
	return &Client{address: config.Address, service: analystv1.NewAnalystServiceClient(client)}, nil
}

// ApplySchema registers CREATE TABLE statements, and replaces tables of the same names. The file's name appears in errors.
func (c *Client) ApplySchema(ctx context.Context, file string, content []byte) ([]*analystv1.Table, error) {
	res, err := call(ctx, c, shortCall, c.service.ApplySchema, &analystv1.ApplySchemaRequest{File: &analystv1.File{Name: file, Content: content}})
	return res.GetTables(), err
}

// Tables returns the registered on-device tables.
func (c *Client) Tables(ctx context.Context) ([]*analystv1.Table, error) {
	res, err := call(ctx, c, shortCall, c.service.ListTables, &analystv1.ListTablesRequest{})
	return res.GetTables(), err
}

// Check compiles a query file and predicts its noise and what devices would refuse, without spending anything.
// A warning of the kind "sdk" says that the query needs a newer SDK than the first release's.
// The number of reports matters under localDP and distributedDP; zero takes a default.
func (c *Client) Check(ctx context.Context, file string, content []byte, reports uint64) (*analystv1.Forecast, error) {
	res, err := call(ctx, c, shortCall, c.service.CheckQuery, &analystv1.CheckQueryRequest{File: &analystv1.File{Name: file, Content: content}, Reports: reports})
	return res.GetForecast(), err
}

// Submit starts a query, and returns once devices are offered it. The status has the warnings that Check gives.
func (c *Client) Submit(ctx context.Context, file string, content []byte) (*analystv1.Query, error) {
	res, err := call(ctx, c, shortCall, c.service.SubmitQuery, &analystv1.SubmitQueryRequest{File: &analystv1.File{Name: file, Content: content}})
	return res.GetQuery(), err
}

// List returns every query with all its runs, oldest first. ListPage is cheaper.
func (c *Client) List(ctx context.Context) ([]*analystv1.Query, error) {
	res, err := call(ctx, c, shortCall, c.service.ListQueries, &analystv1.ListQueriesRequest{})
	return res.GetQueries(), err
}

// Status returns a query's state and counts.
func (c *Client) Status(ctx context.Context, name string) (*analystv1.Query, error) {
	res, err := call(ctx, c, shortCall, c.service.GetQuery, &analystv1.GetQueryRequest{Name: name})
	return res.GetQuery(), err
}

// Close makes a query's last release, and returns once the query has ended. Its
// state tells whether there were enough reports. Closing again changes nothing.
func (c *Client) Close(ctx context.Context, name string) (*analystv1.Query, error) {
	res, err := call(ctx, c, longCall, c.service.CloseQuery, &analystv1.CloseQueryRequest{Name: name})
	return res.GetQuery(), err
}

// Cancel ends a query with no further release. Published releases stay.
func (c *Client) Cancel(ctx context.Context, name string) (*analystv1.Query, error) {
	res, err := call(ctx, c, longCall, c.service.CancelQuery, &analystv1.CancelQueryRequest{Name: name})
	return res.GetQuery(), err
}

// Delete removes a query that has ended, with its results, output table and profiles, and frees its name.
// That cannot be undone, and devices get no budget back. It needs an admin's token.
func (c *Client) Delete(ctx context.Context, name string) (*analystv1.DeleteQueryResponse, error) {
	return call(ctx, c, longCall, c.service.DeleteQuery, &analystv1.DeleteQueryRequest{Name: name})
}

// ResultOptions choose what to read. The zero value reads each run's newest release.
type ResultOptions struct {
	// Release is the number of the release to read.
	Release uint32
	// Quantiles replaces the query file's list.
	Quantiles []float64
	// CDF names a quantile column whose whole distribution is wanted.
	CDF string
	// Histogram names a column whose histogram is wanted. A query with no other metric gives it unasked.
	Histogram string
	// Rollup lists dimensions to add up over, which leave the table. A repeating query also has window_start.
	Rollup []string
	// Compare adds the estimate diff_NAME for each mean and ratio. Its interval covers sampling error as well as noise.
	Compare *analystv1.Comparison
	// Sort names the column that orders the rows: an estimate, largest first, or a dimension, ascending. Reverse turns the order round.
	Sort    string
	Reverse bool
	// Limit is the most rows to give. Zero gives all.
	Limit uint32
	// From and To keep the windows that start in a range, ends included. Each is a date, a time in RFC 3339, or empty.
	From, To string
	// Windows keeps a page of those. The other options then apply to that page.
	Windows Page
}

// Result reads what a query has published. Reading costs no privacy. Its Guarantee names
// the mechanism and threshold of the newest window, and each of its Releases has its own.
func (c *Client) Result(ctx context.Context, name string, options ResultOptions) (*analystv1.Result, error) {
	res, err := call(ctx, c, longCall, c.service.GetResult, &analystv1.GetResultRequest{
		Name: name, Release: options.Release, Quantiles: options.Quantiles, Cdf: options.CDF, Histogram: options.Histogram,
		Rollup: options.Rollup, Compare: options.Compare, Sort: options.Sort, Reverse: options.Reverse, Limit: options.Limit,
		From: options.From, To: options.To, Page: options.Windows.message(),
	})
	return res.GetResult(), err
}

// Budget forecasts what the queries take from a device's privacy budget, and what still fits.
func (c *Client) Budget(ctx context.Context) (*analystv1.GetBudgetResponse, error) {
	return call(ctx, c, shortCall, c.service.GetBudget, &analystv1.GetBudgetRequest{})
}

// System describes the server's nodes, enclaves and keepers, its problems, and how long it keeps things.
func (c *Client) System(ctx context.Context) (*analystv1.GetSystemResponse, error) {
	return call(ctx, c, shortCall, c.service.GetSystem, &analystv1.GetSystemRequest{})
}

// History returns a query's file, its reports over time, and when each release was published.
func (c *Client) History(ctx context.Context, name string) (*analystv1.GetHistoryResponse, error) {
	return call(ctx, c, shortCall, c.service.GetHistory, &analystv1.GetHistoryRequest{Name: name})
}

// Alerts returns the state of a query's alerts, or of all if the name is empty.
func (c *Client) Alerts(ctx context.Context, name string) ([]*analystv1.AlertStatus, error) {
	res, err := call(ctx, c, longCall, c.service.ListAlerts, &analystv1.ListAlertsRequest{Query: name})
	return res.GetAlerts(), err
}

func call[Req, Res any](ctx context.Context, c *Client, timeout time.Duration, method func(context.Context, *Req) (*Res, error), req *Req) (*Res, error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	res, err := method(ctx, req)
	switch e, ok := errors.AsType[*connect.Error](err); {
	case err == nil:
		return res, nil
	case ok && e.IsRemote() && e.Message() != "":
		return nil, serverError{e}
	default:
		return nil, fmt.Errorf("no answer from %s: %w\nhint: check that `pawpaw serve` is running there", c.address, err)
	}
}

// serverError shows the server's words without their code.
type serverError struct{ cause *connect.Error }

func (e serverError) Error() string { return e.cause.Message() }
func (e serverError) Unwrap() error { return e.cause }
