/** Threads catch null pointers, divisions by zero and stack overflows, between collections. */
public final class Host {
    private static native int start();
    private static native int work();
    private static native int callInsideTry();

    private static int[] nothing;
    private static int zero;

    private static int descend(int depth) { return descend(depth + 1) + 1; }

    private static void stumble() {
        try { zero = nothing.length; } catch (NullPointerException expected) { }
        try { zero = 1 / zero; } catch (ArithmeticException expected) { }
    }

    private static void need(int line) {
        if (line == 0) return;
        System.out.println("the guest failed in line " + line);
        System.exit(1);
    }

    private static void run() {
        for (int round = 0; round < 1500; round++) {
            stumble();
            need(work());
            need(callInsideTry());
            if (round % 100 != 0) continue;
            try { descend(0); } catch (StackOverflowError expected) { System.gc(); }
        }
    }

    public static void main(String[] arguments) throws InterruptedException {
        System.loadLibrary("guest");
        need(start());
        Thread other = new Thread(Host::run);
        other.start();
        run();
        other.join();
    }
}
