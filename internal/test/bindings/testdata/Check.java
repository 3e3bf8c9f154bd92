import java.util.Arrays;

import mobile.Device;
import mobile.Mobile;
import mobile.Outcome;

/** Uses the generated Java as an app would. Its arguments are a directory and the settings. */
public class Check {
    interface Call {
        void run() throws Exception;
    }

    static void check(boolean holds, String what) {
        if (!holds) {
            throw new AssertionError(what);
        }
    }

    static void contains(String text, String... parts) {
        for (String part : parts) {
            check(text.contains(part), text + " lacks " + part);
        }
    }

    static void fails(String kind, String part, Call call) {
        try {
            call.run();
        } catch (Exception e) {
            check(Mobile.kind(e.getMessage()).equals(kind), e + " is not of the kind " + kind);
            contains(e.getMessage(), part);
            return;
        }
        throw new AssertionError("no error of the kind " + kind);
    }

    public static void main(String[] args) throws Exception {
        String dir = args[0] + "/données", settings = args[1];
        byte[] key = new byte[(int) Mobile.KeySize];
        Arrays.fill(key, (byte) 0xa5);

        Device first = Mobile.open(dir, key, settings);
        // Java's text is UTF-16, in which the paw prints take two units.
        first.append("visits", "[{\"city\": \"São Paulo\", \"seconds\": 58}, {\"city\": \"東京 🐾\", \"seconds\": 40}, {\"city\": \"Αθήνα 🏛\", \"seconds\": 7}]");
        first.appendAt("visits", "{\"city\": \"São Paulo\", \"seconds\": 42}", System.currentTimeMillis() - 1000);
        fails(Mobile.KindFailed, "größe", () -> first.append("visits", "[{\"city\": \"Lost\"}, {\"größe\": 1}]"));
        fails(Mobile.KindFailed, "", () -> first.append(null, null));

        first.setOptedOut(true);
        first.append("visits", "{\"city\": \"Opted out\", \"seconds\": 1}");
        check(first.checkIn().equals("[]"), "a device that has opted out answers");
        first.close();
        fails(Mobile.KindClosed, "", first::history);
        fails(Mobile.KindWrongKey, "", () -> Mobile.open(dir, new byte[key.length], settings));

        Device device = Mobile.open(dir, key, settings);
        check(device.optedOut(), "the choice did not outlive the device");
        device.setOptedOut(false);
        device.setConditions(false, true, false);
        Outcome outcome = device.runIfDue();
        check(!outcome.getRan() && outcome.getFailure().isEmpty() && outcome.getNextMillis() > 1L << 40, "on a low battery the outcome is " + outcome);

        check(device.history().equals("[]"), "there is a history before any answer");
        double before = device.budgetLeft().getEpsilon();
        // Go must keep what Java still holds.
        System.gc();
        contains(device.checkIn(), "\"query\":\"exact\",\"status\":\"answered\",\"reason\":\"\"", "\"query\":\"private\",\"status\":\"answered\",\"reason\":\"\"");
        contains(device.history(), "\"query\":\"private\"", "city", "'Αθήνα 🏛'");
        double after = device.budgetLeft().getEpsilon();
        check(after > 0 && after < before, "the budget went from " + before + " to " + after);
        check(device.checkIn().equals("[]"), "the device answers twice");

        device.forget();
        check(device.history().equals("[]"), "the history is not forgotten");
        device.close();
        System.out.println("done");
    }
}
