// Reads the login from the cookies. What the page was drawn with is stale after a login elsewhere.

/** The id of whoever is logged in now, or "". UserCookieMiddleware sets it. */
export function loggedInUser() {
  return cookie("board_user");
}

export function csrfToken() {
  return cookie("csrftoken");
}

/** @param {string} name */
function cookie(name) {
  const pair = document.cookie.split("; ").find((one) => one.startsWith(`${name}=`));
  return pair?.slice(name.length + 1) ?? "";
}

// Any form is sent with the current token.
addEventListener("submit", () => {
  for (const input of document.getElementsByName("csrfmiddlewaretoken")) {
    input.setAttribute("value", csrfToken());
  }
});
