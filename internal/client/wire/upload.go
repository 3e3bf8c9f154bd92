package wire

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// DefaultBatchSize is how many reports go in one upload.
const DefaultBatchSize = 10

// maxBatchBytes is under the 1 MiB that nginx lets through by default. A larger report goes alone.
const maxBatchBytes = 900 << 10

// Batches divides reports among uploads, each of which has at most n.
func Batches[R any](reports []R, n int, sizeOf func(R) int) (batches [][]R) {
	size := 0
	for _, r := range reports {
		last := len(batches) - 1
		if size += sizeOf(r); last < 0 || len(batches[last]) == n || size > maxBatchBytes {
			batches, last, size = append(batches, nil), last+1, sizeOf(r)
		}
		batches[last] = append(batches[last], r)
	}
	return batches
}

// Why an upload failed, where sending it again as it is would not help.
var (
	// ErrTooLarge asks for the batch to be split.
	ErrTooLarge = errors.New("the upload is too large for the server or a proxy before it")
	// ErrToken asks for new tokens.
	ErrToken = errors.New("the upload's token was refused")
	// ErrRefused is any other refusal of this one request.
	ErrRefused = errors.New("the upload was refused")
)

// Upload sends a batch, and returns a receipt for each report. Any that is not final is RETRY.
func (c *Conn) Upload(ctx context.Context, batch *devicev1.UploadRequest) ([]devicev1.Receipt, error) {
	e := &exchange{Conn: c}
	res, err := devicev1.NewDeviceServiceClient(e.client("", SmallResponse)).Upload(ctx, batch)
	switch status := e.status.Load(); {
	case err == nil:
	case status == http.StatusRequestEntityTooLarge || retry.OverLimit(err):
		return nil, fmt.Errorf("%w: %w", ErrTooLarge, err)
	case connect.CodeOf(err) == connect.CodeUnauthenticated:
		return nil, fmt.Errorf("%w: %w", ErrToken, err)
	case status/100 == 4 && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests:
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	default:
		return nil, err
	}
	receipts := slices.Repeat([]devicev1.Receipt{devicev1.Receipt_RECEIPT_RETRY}, len(batch.GetReports()))
	for i, receipt := range res.GetReceipts()[:min(len(res.GetReceipts()), len(receipts))] {
		if receipt >= devicev1.Receipt_RECEIPT_ACCEPTED && receipt < devicev1.Receipt_RECEIPT_RETRY {
			receipts[i] = receipt
		}
	}
	return receipts, nil
}
