// Package link carries reports from forwarders to aggregators on other nodes.
// Both ends prove by TLS that they can read the cluster's database.
package link

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/rpc"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
)

// timeout is how long an aggregator may take before devices are told to try again.
const timeout = 5 * time.Second

// Link is safe for concurrent use.
type Link struct {
	tls  *tls.Config
	http *http.Client
}

// New derives the cluster's one key from a 32-byte secret.
func New(secret []byte) (*Link, error) {
	key := ed25519.NewKeyFromSeed(secret)
	public := ed25519.PublicKey(key[ed25519.SeedSize:])
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, key)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		// The key is pinned, so no certificate authority is needed.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			if !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errors.New("the peer is not a node of this cluster")
			}
			return nil
		},
	}
	return &Link{tls: config, http: &http.Client{Transport: &http.Transport{
		TLSClientConfig: config.Clone(), DialContext: (&net.Dialer{Timeout: timeout}).DialContext, TLSHandshakeTimeout: timeout,
		MaxIdleConnsPerHost: 1024, IdleConnTimeout: time.Minute,
	}}}, nil
}

// Close drops the connections that are kept open.
func (l *Link) Close() { l.http.CloseIdleConnections() }

// Server returns an aggregator's server, and the listener that it is to serve.
func (l *Link) Server(aggregator clusterv1.AggregatorServiceHandler, listener net.Listener, log *slog.Logger) (*http.Server, net.Listener) {
	service, mux := connect.NewServer(), http.NewServeMux()
	clusterv1.RegisterAggregatorServiceHandler(service, aggregator)
	connecthttp.Mount(mux, service, connecthttp.WithReadMaxBytes(2*rpc.MaxUploadBytes), connecthttp.WithCompressors())
	return rpc.NewServer(mux, log), tls.NewListener(listener, l.tls)
}

// To returns the aggregator at an address.
func (l *Link) To(address string) clusterv1.AggregatorServiceHandler {
	return remote{clusterv1.NewAggregatorServiceClient(rpc.NewClient(l.http, "https://"+address, "", rpc.MaxUploadBytes))}
}

type remote struct {
	client clusterv1.AggregatorServiceClient
}

func (r remote) Submit(ctx context.Context, req *clusterv1.SubmitRequest) (*clusterv1.SubmitResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return r.client.Submit(ctx, req)
}
