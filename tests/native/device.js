// React Native's own JavaScript, in a context that has none of Node's globals.
//
// Its fetch, Blob, FormData, URL, WebSocket, AbortController and Promise are the real ones, set up
// by its own scripts. Node plays the native modules below them. The engine is V8, not Hermes.

import { readFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { basename, resolve } from "node:path";
import vm from "node:vm";

import removeTypes from "flow-remove-types";
import { transform } from "sucrase";
import WebSocket from "ws";

/** What Hermes and React Native's timers provide. */
const GLOBALS = { console, performance, atob, btoa, queueMicrotask, setImmediate, clearImmediate };
const TIMERS = { setTimeout, clearTimeout, setInterval, clearInterval };
const START = "globalThis.global = globalThis; delete Array.prototype.toSorted;";

export class Device {
  isOnline = true;
  /** The URL of each request. */
  requests = [];
  sockets = new Map();
  #context = vm.createContext({ ...GLOBALS, ...TIMERS, __DEV__: false });
  #modules = new Map();
  #blobs = new Map();
  #aborters = new Map();
  #natives = {
    Platform: { OS: "ios" },
    NativeBlobModule: this.#blobModule(),
    NativeFileReaderModule: this.#fileReaderModule(),
    NativeNetworkingIOS: this.#networkingModule(),
    NativeWebSocketModule: this.#webSocketModule(),
    NativeReactNativeFeatureFlags: null,
  };

  constructor() {
    this.run(START);
    this.require("./react-native/Libraries/Core/setUpGlobals");
    this.run("(promise) => { globalThis.Promise = promise }")(this.require("promise/setimmediate/es6-extensions"));
    this.require("promise/setimmediate/finally");
    this.require("./react-native/Libraries/Core/setUpXHR");
    this.require("./react-native/Libraries/Core/setUpNavigator");
    this.events = this.require("./react-native/Libraries/EventEmitter/RCTDeviceEventEmitter").default;
  }

  run(code) {
    return vm.runInContext(code, this.#context);
  }

  /** Load a module into the device, as Metro would. */
  require(name, from = resolve("device.js")) {
    if (Object.hasOwn(this.#natives, basename(name)))
      return { __esModule: true, default: this.#natives[basename(name)] };
    const path = createRequire(from).resolve(name.replace(/RCTNetworking$/, "$&.ios"));
    if (!this.#modules.has(path)) {
      const module = { exports: {} };
      this.#modules.set(path, module);
      const options = { parsingContext: this.#context, filename: path };
      const load = vm.compileFunction(compiled(path), ["module", "exports", "require"], options);
      load.call(module.exports, module, module.exports, (other) => this.require(other, path));
    }
    return this.#modules.get(path).exports;
  }

  #bytesOf({ blobId, offset, size }) {
    return this.#blobs.get(blobId).subarray(offset, offset + size);
  }

  #blobModule() {
    return {
      getConstants: () => ({}),
      addNetworkingHandler() {},
      createFromParts: (parts, id) => {
        const bytes = parts.map(({ type, data }) => (type === "blob" ? this.#bytesOf(data) : Buffer.from(data)));
        this.#blobs.set(id, Buffer.concat(bytes));
      },
    };
  }

  #fileReaderModule() {
    return {
      readAsText: async (blob) => this.#bytesOf(blob).toString(),
      readAsDataURL: async (blob) => `data:${blob.type};base64,${this.#bytesOf(blob).toString("base64")}`,
    };
  }

  #networkingModule() {
    return {
      sendRequest: (request, onCreated) => {
        const id = this.requests.push(request.url);
        this.#aborters.set(id, new AbortController());
        onCreated(id);
        this.#send(id, request).then(
          () => this.events.emit("didCompleteNetworkResponse", [id, ""]),
          (error) => this.events.emit("didCompleteNetworkResponse", [id, String(error)]),
        );
      },
      abortRequest: (id) => this.#aborters.get(id).abort(),
    };
  }

  async #send(id, { method, url, headers, data }) {
    const isLocal = url.startsWith("file:");
    if (!isLocal && !this.isOnline) throw new Error("No network.");
    const body = data.base64 ? Buffer.from(data.base64, "base64") : data.string;
    const { signal } = this.#aborters.get(id);
    const response = isLocal
      ? new Response(await readFile(new URL(url)))
      : await fetch(url, { method, headers, body, signal });
    const bytes = Buffer.from(await response.arrayBuffer());
    this.#blobs.set(id, bytes);
    const blob = { blobId: id, offset: 0, size: bytes.length, type: response.headers.get("Content-Type") };
    const answer = [id, response.status, Object.fromEntries(response.headers), response.url || url];
    this.events.emit("didReceiveNetworkResponse", answer);
    this.events.emit("didReceiveNetworkData", [id, blob]);
  }

  #webSocketModule() {
    return {
      addListener() {},
      removeListeners() {},
      connect: (url, protocols, { headers }, id) => {
        // Both platforms name the server's own origin.
        const origin = new URL(url.replace("ws", "http")).origin;
        const socket = new WebSocket(url, [...protocols], { headers, origin });
        const emit = (name, more) => this.events.emit(name, { id, ...more });
        this.sockets.set(id, socket);
        socket.on("open", () => emit("websocketOpen", { protocol: socket.protocol }));
        socket.on("message", (data) => emit("websocketMessage", { type: "text", data: String(data) }));
        socket.on("error", ({ message }) => emit("websocketFailed", { message }));
        socket.on("close", (code) => {
          this.sockets.delete(id);
          emit("websocketClosed", { code });
        });
      },
      send: (text, id) => this.sockets.get(id)?.send(text),
      close: (code, reason, id) => this.sockets.get(id)?.close(code, reason),
    };
  }
}

const sources = new Map();

/** Return a module as CommonJS, without Flow's types. */
function compiled(path) {
  if (!sources.has(path)) {
    const text = readFileSync(path, "utf8");
    const plain = path.includes("/react-native/") ? removeTypes(text) : text;
    sources.set(path, transform(String(plain), { transforms: ["imports"], disableESTransforms: true }).code);
  }
  return sources.get(path);
}
