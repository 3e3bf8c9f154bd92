package orchestrator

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

	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
)

// linkTimeout is how long an aggregator may take before devices are told to try again.
const linkTimeout = 5 * time.Second

// A link carries reports from forwarders to aggregators on other nodes. Both ends
// prove by TLS that they can read the cluster's database.
type link struct {
	tls  *tls.Config
	http *http.Client
}

// newLink derives the cluster's one key from a 32-byte secret.
func newLink(secret []byte) (*link, error) {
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
	return &link{tls: config, http: &http.Client{Transport: &http.Transport{
		TLSClientConfig: config.Clone(), DialContext: (&net.Dialer{Timeout: linkTimeout}).DialContext, TLSHandshakeTimeout: linkTimeout,
		MaxIdleConnsPerHost: 1024, IdleConnTimeout: time.Minute,
	}}}, nil
}

// close drops the connections that are kept open.
func (l *link) close() { l.http.CloseIdleConnections() }

// server returns an aggregator's server, and the listener that it is to serve.
func (l *link) server(aggregator clusterv1.AggregatorServiceHandler, listener net.Listener, log *slog.Logger) (*http.Server, net.Listener) {
	service, mux := connect.NewServer(), http.NewServeMux()
	clusterv1.RegisterAggregatorServiceHandler(service, aggregator)
	connecthttp.Mount(mux, service, connecthttp.WithReadMaxBytes(2*rpc.MaxUploadBytes), connecthttp.WithCompressors())
	return endpoint.NewServer(mux, log), tls.NewListener(listener, l.tls)
}

// to returns the aggregator at an address.
func (l *link) to(address string) clusterv1.AggregatorServiceHandler {
	return remote{clusterv1.NewAggregatorServiceClient(rpc.NewClient(l.http, "https://"+address, "", rpc.MaxUploadBytes))}
}

type remote struct {
	client clusterv1.AggregatorServiceClient
}

func (r remote) Submit(ctx context.Context, req *clusterv1.SubmitRequest) (*clusterv1.SubmitResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, linkTimeout)
	defer cancel()
	return r.client.Submit(ctx, req)
}
