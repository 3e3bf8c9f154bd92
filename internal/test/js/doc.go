// Package js tests the TypeScript SDK against the Go one, and against a real server under Node and Chromium.
// Its tests need the SDK to have been built, so they run only when asked:
//
//	(cd sdk/js && npm ci && npm run build)
//	go test ./internal/test/js -js
package js
