import react from "@vitejs/plugin-react";

export default {
  plugins: [react()],
  // Django then sees the page's own origin, so its session and CSRF cookies work.
  server: { proxy: { "/api": { target: process.env.SERVER ?? "http://127.0.0.1:8000" } } },
};
