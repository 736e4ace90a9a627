// Threads catch null references and divisions by zero, while collections suspend them with signals.
using System;
using System.Runtime.InteropServices;
using System.Threading;

static class Host {
    delegate void Callback(IntPtr argument);

    [DllImport("guest")] static extern int guest_start();
    [DllImport("guest")] static extern int guest_work();
    [DllImport("guest")] static extern int guest_call_inside_try(Callback callback, IntPtr argument);

    static string nothing = null;
    static int zero = 0, caught;

    static void Stumble(IntPtr unused) {
        try { zero = nothing.Length; } catch (NullReferenceException) { Interlocked.Increment(ref caught); }
        try { zero = caught / zero; } catch (DivideByZeroException) { Interlocked.Increment(ref caught); }
    }

    static void Need(int line) {
        if (line != 0) throw new Exception("the guest failed in line " + line);
    }

    static void Work() {
        Callback callback = Stumble;
        for (int round = 0; round < 1500; round++) {
            Stumble(IntPtr.Zero);
            Need(guest_work());
            Need(guest_call_inside_try(callback, IntPtr.Zero));
            if (round % 20 == 0) GC.Collect();
        }
        GC.KeepAlive(callback);
    }

    static int Main() {
        Need(guest_start());
        var other = new Thread(Work);
        other.Start();
        Work();
        other.Join();
        return caught == 2 * 1500 * 4 ? 0 : 1;
    }
}
