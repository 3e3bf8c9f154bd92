package sgx

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Name labels what comes from under Intel's root, and TestName what comes from under any other.
const (
	Name     = "sgx"
	TestName = "sgx-test"
)

// ErrDebug refuses an enclave that keeps no secret.
var ErrDebug = errors.New("the enclave is in debug mode, so its host can read its memory")

// NameUnder returns the name of the platform that a policy accepts.
func NameUnder(policy trust.SGX) string {
	if policy.TestRoot != "" {
		return TestName
	}
	return Name
}

// OptionsUnder returns how a policy has quotes verified when the clock says now.
func OptionsUnder(policy trust.SGX, now time.Time) Options {
	if now.Before(policy.NotBefore) {
		now = policy.NotBefore
	}
	return Options{At: now, TestRoot: policy.TestRoot}
}

// Judge says why a policy refuses an authentic quote, or returns nil.
func Judge(policy trust.SGX, q *Quote, v *Verdict) error {
	measured := hex.EncodeToString(q.Measurement())
	switch {
	case q.Debug():
		return ErrDebug
	case !slices.ContainsFunc(policy.Measurements, func(m string) bool { return strings.EqualFold(m, measured) }):
		return fmt.Errorf("the trust policy does not accept the measurement %s", measured)
	case v.Status != upToDate && !slices.Contains(policy.TCBStatuses, v.Status):
		return fmt.Errorf("the trust policy does not accept the TCB status %s, with the advisories %s; the best that this kind of processor can have is %s", v.Status, v.Advisories, v.Best)
	case v.Evaluation < policy.MinEvaluation:
		return fmt.Errorf("the collateral is from TCB evaluation %d, and the trust policy needs %d", v.Evaluation, policy.MinEvaluation)
	}
	for _, advisory := range v.Advisories {
		if len(policy.Advisories) > 0 && !slices.Contains(policy.Advisories, advisory) {
			return fmt.Errorf("the trust policy does not accept a platform with the advisory %s", advisory)
		}
	}
	return nil
}

// Accept returns the data of untrusted evidence if a policy accepts it, and for how long that holds.
func Accept(policy trust.SGX, evidence *attestv1.Evidence, now time.Time) (data [sha256.Size]byte, _ Validity, err error) {
	if evidence.GetPlatform() != NameUnder(policy) {
		return data, Validity{}, fmt.Errorf("the trust policy does not accept the platform %.32q", evidence.GetPlatform())
	}
	q, err := Parse(evidence.GetQuote())
	if err != nil {
		return data, Validity{}, err
	}
	v, err := q.Verify(evidence.GetCollateral(), OptionsUnder(policy, now))
	if err != nil {
		return data, Validity{}, err
	}
	data, ok := digestIn(&q.Report)
	if err = Judge(policy, q, v); err == nil && !ok {
		err = errors.New("the quote's report data is not a digest followed by zeros")
	}
	return data, v.Validity, err
}
