// The one kind of error that the client throws and reports.

/** @import { Connection, Fields } from "./types.js" */
/** @typedef {{ code: string, message: string, status: number, details: Fields }} StoredError */

export class FieldSpaceError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {number} status
   * @param {Fields} details
   */
  constructor(code, message, status = 0, details = {}) {
    super(message);
    this.name = "FieldSpaceError";
    this.code = code;
    this.status = status;
    this.details = details;
  }
}

/** @param {string} message */
export function invalid(message) {
  return new FieldSpaceError("invalid", message);
}

/** @param {unknown} error */
export function asError(error) {
  if (error instanceof FieldSpaceError) return error;
  return Object.assign(new FieldSpaceError("failed", String(error)), { cause: error });
}

/**
 * Whether the API itself said no. Anything else, such as a proxy's page, may pass by itself.
 * @param {FieldSpaceError} error
 */
export function isRefusal({ code, status }) {
  return code !== "unreachable" && status >= 400 && status < 500 && ![408, 429].includes(status);
}

/**
 * @param {FieldSpaceError} error
 * @returns {Connection}
 */
export function connectionAfter(error) {
  if (error.details.reason === "caller_changed") return "caller_changed";
  return [401, 403].includes(error.status) ? "unauthorized" : "offline";
}

/**
 * A store would keep an Error's message and lose the rest.
 * @param {FieldSpaceError} error
 * @returns {StoredError}
 */
export function toStored({ code, message, status, details }) {
  return { code, message, status, details };
}

/** @param {StoredError} stored */
export function fromStored({ code, message, status, details }) {
  return new FieldSpaceError(code, message, status, details);
}
