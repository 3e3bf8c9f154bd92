package android.content;

/** The one Android class that gobind's support code names. */
public class Context {}
